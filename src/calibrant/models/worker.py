"""The process in which an isolated function runs: tasks in, outcomes out, as pickles."""

import faulthandler
import os
import pickle
import sys


def serve() -> None:
    """Answer requests until the other side closes."""
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # what the function prints goes to the log
    faulthandler.enable()

    def reply(message: object) -> None:
        sys.stdout.flush()
        pickle.dump(message, replies)
        replies.flush()

    sys.path[:], sys.dont_write_bytecode, payload = pickle.load(requests)
    try:
        call = pickle.loads(payload)()
    except Exception as error:
        reply(f"{type(error).__name__}: {error}")
        return
    reply(None)
    while requests.peek(1):
        reply(call(pickle.load(requests)))
