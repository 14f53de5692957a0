from fgnav.cli import main

main()
