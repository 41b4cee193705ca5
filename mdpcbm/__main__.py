from mdpcbm.cli import main

main()
