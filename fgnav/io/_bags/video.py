"""H.264 and H.265 in messages, a frame in each, through PyAV."""

import re
from collections import deque
from contextlib import suppress
from typing import Any

from numpy.typing import NDArray

from fgnav.errors import InputError

# As `CompressedVideo` names the formats, and as `FFMPEGPacket` names their encoders.
_CODECS = {"h264": r"[hx]\.?264|avc", "hevc": r"[hx]\.?265|hevc"}


def codec_of(encoding: str) -> str | None:
    return next((name for name, x in _CODECS.items() if re.search(x, encoding.lower())), None)


class VideoDecoder:
    """Gives one result for each message, in the order of showing. They may come late."""

    def __init__(self, codec: str, place: object) -> None:
        import av

        self._av, self._place = av, place
        self._context: Any = av.CodecContext.create(codec, "r")
        self._context.thread_count = 1  # more would hold frames back
        self._count, self._waiting = 0, deque[int]()

    def decode(self, data: Any | None) -> list[NDArray[Any] | InputError]:
        """Grey images, and an error for each message that gave none. None ends the stream."""
        packet, frames = None, []
        if data is not None:
            packet = self._av.Packet(bytes(data) or b"\0")  # an empty one would end it
            packet.pts, self._count = self._count, self._count + 1
            self._waiting.append(packet.pts)
        with suppress(self._av.FFmpegError):
            frames = self._context.decode(packet)
        found: list[NDArray[Any] | InputError] = []
        for frame in frames:
            if frame.key_frame or not self._context.has_b_frames:
                found += self._lost(frame.pts or 0)
            if self._waiting:
                self._waiting.popleft()
                found.append(frame.to_ndarray(format="gray"))
        return found + (self._lost(self._count) if data is None else [])

    def _lost(self, before: int) -> list[InputError]:
        lost = []
        while self._waiting and self._waiting[0] < before:
            self._waiting.popleft()
            lost.append(InputError(f"{self._place}: a frame of its video cannot be decoded"))
        return lost
