"""Settings of the whole process, which the command may make and a library may not."""

import gc


def tune_process() -> None:
    # Importing and tracing make millions of objects, which the collector would go over and over.
    gc.freeze()
    gc.set_threshold(100_000, 20, 20)
