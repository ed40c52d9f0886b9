from sbxctl.main import main

main()
