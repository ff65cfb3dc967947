"""The `mcbrl` command."""

from mcbrl_solver.base.interrupts import exit_on_interrupt, uninterrupted


def main() -> None:
    exit_on_interrupt()
    try:
        from mcbrl_ppl._cli.messages import run_command  # slow, so only once Ctrl-C is handled

        run_command()
    finally:
        with uninterrupted():  # if Ctrl-C is ending the process, its exit code stands
            pass
