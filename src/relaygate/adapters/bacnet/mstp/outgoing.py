"""The frames that wait for the token."""

from collections import deque

from relaygate.adapters.bacnet.mstp.frames import Frame
from relaygate.adapters.bacnet.mstp.replies import is_request


class Outgoing:
    """Replies and notifications take turns, so that a backlog of one holds up only its own kind."""

    def __init__(self) -> None:
        self._replies: deque[Frame] = deque()
        self._requests: deque[Frame] = deque()
        self._was_reply = False

    def __len__(self) -> int:
        return len(self._replies) + len(self._requests)

    def add(self, frame: Frame) -> None:
        queue = self._requests if is_request(frame.data) else self._replies
        # A retry of a frame that has not even gone out would only lengthen the wait.
        if not frame.expects_reply or frame not in queue:
            queue.append(frame)

    def take(self) -> Frame:
        self._was_reply = bool(self._replies) and not (self._was_reply and self._requests)
        return (self._replies if self._was_reply else self._requests).popleft()

    def drop(self, replies_too: bool) -> None:
        self._requests.clear()
        if replies_too:
            self._replies.clear()
