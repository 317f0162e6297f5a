"""``python -m distsparse``, which is also how a run starts its own processes."""

from distsparse.cli.main import main

main()
