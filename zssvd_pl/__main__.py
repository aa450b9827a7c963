from zssvd_pl.cli import main

main()
