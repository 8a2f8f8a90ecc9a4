"""Settings that say how to read a channel file."""

from tts_irs.settings.base import Section


class Layout(Section):
    pass
