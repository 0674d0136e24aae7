import sys

from atlasmith_app.cli import main

sys.exit(main())
