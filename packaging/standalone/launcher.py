"""The standalone application's entry point.

There is no Python beside it, so it also answers `-m MODULE`, with which Atlasmith starts its own
child processes.
"""

import multiprocessing
import runpy
import sys

if __name__ == "__main__":
    multiprocessing.freeze_support()
    if len(sys.argv) > 2 and sys.argv[1] == "-m" and sys.argv[2].startswith("atlasmith"):
        module = sys.argv[2]
        del sys.argv[1:3]
        runpy.run_module(module, run_name="__main__", alter_sys=True)
    else:
        from atlasmith_app.cli import main

        sys.exit(main())
