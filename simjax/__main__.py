import sys

from simjax.cli import main

sys.exit(main())
