from ._cli.tool import main

main()
