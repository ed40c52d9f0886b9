import sys

from sbxctl.main import main

sys.exit(main())
