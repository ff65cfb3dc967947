from mcbrl_ppl._cli import main

main()
