from commonack_cli.main import main

main()
