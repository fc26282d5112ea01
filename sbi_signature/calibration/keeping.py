"""Without `runs`, put the runs in a folder once they are too dear to lose."""

import tempfile
import time
from pathlib import Path

from sbi_signature.runtime.warning import warn_user
from sbi_signature.study.study import Study

SLOW_SECONDS = 30.0  # That the simulator has taken in all.
PARENT = "sbi_signature-runs"


def keep_in_new_folder(study: Study) -> str:
    """What to tell the user, if a folder could be made. If not, the call still goes on."""
    try:
        Path(PARENT).mkdir(exist_ok=True)
        path = tempfile.mkdtemp(prefix=time.strftime("%Y-%m-%d_%H-%M-%S_"), dir=PARENT)
        study.store.keep_in(folder := study.folder_at(path))
    except OSError as error:
        warn_user(
            f"These runs are slow, but they cannot be saved under {PARENT}: {error}. If this "
            "process is killed, they are lost. Pass runs= a folder that can be written."
        )
        return ""
    return (
        f"These runs are slow, so each is saved in {folder.path}. To resume, call again with "
        f"runs={str(folder.path)!r}. With runs=False, nothing is saved."
    )
