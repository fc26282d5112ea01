"""The NPE set-ups that a user would try first: sbi's default flow on an embedding."""

from sbi.inference import NPE
from sbi.neural_nets import MAFConfig
from sbi.neural_nets.embedding_nets import CNNEmbedding
from torch import Tensor, nn

from sbi_signature.plugin.trainers.baselines import GRUEmbedding, SummaryEmbedding
from sbi_signature.plugin.trainers.tracking import SilentTracker
from sbi_signature.tasks.summaries import generic_summaries

NPE_METHODS = ("npe_cnn", "npe_gru", "npe_summaries", "npe_signature")


class ScaleChannels(nn.Module):
    """asinh, then one z-score per channel: without it, heavy tails wreck a network."""

    def __init__(self, x: Tensor) -> None:
        super().__init__()
        self.mean, self.sd = x.asinh().mean((0, 1)), x.asinh().std((0, 1))

    def forward(self, x: Tensor) -> Tensor:
        return (x.asinh() - self.mean) / self.sd


class ChannelsFirst(nn.Module):
    def forward(self, x: Tensor) -> Tensor:
        return x.mT


def embedding_net(method: str, theta: Tensor, x: Tensor) -> nn.Module:
    _, num_steps, num_channels = x.shape
    if method == "npe_cnn":
        cnn = CNNEmbedding((num_steps,), in_channels=num_channels)
        return nn.Sequential(ScaleChannels(x), ChannelsFirst(), cnn)
    if method == "npe_gru":
        return nn.Sequential(ScaleChannels(x), GRUEmbedding(num_channels, 10))
    if method == "npe_summaries":
        return SummaryEmbedding(generic_summaries, x)
    from sbi_signature import SignatureEmbedding

    return SignatureEmbedding(theta, x)


def npe(method: str, prior, theta: Tensor, x: Tensor) -> NPE:
    config = MAFConfig(embedding_net=embedding_net(method, theta, x), z_score_condition="none")
    return NPE(prior, config, tracker=SilentTracker(), show_progress_bars=False)
