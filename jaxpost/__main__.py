from jaxpost.cli import main

main()
