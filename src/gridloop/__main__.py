from gridloop.cli.app import main

main()
