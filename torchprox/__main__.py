import sys

from torchprox.cli.main import main

sys.exit(main())
