from maviseg.cli import main

main()
