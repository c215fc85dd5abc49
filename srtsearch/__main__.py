from srtsearch.cli.main import main

main()
