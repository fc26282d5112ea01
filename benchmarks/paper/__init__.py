"""Does our version of the published recipe give the published figures?"""
