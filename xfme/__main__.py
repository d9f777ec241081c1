"""Run the command as `python -m xfme`."""

from xfme._cli import main

if __name__ == "__main__":
    raise SystemExit(main())
