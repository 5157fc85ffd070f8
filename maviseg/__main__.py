from maviseg.cli.main import main

main()
