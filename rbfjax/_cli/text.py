"""Text for the terminal, in which names from users' files stay inert."""

import sys


def printable(text: object) -> str:
    """One line, with control characters spelled out so that no terminal obeys them."""
    line = " ".join(filter(None, map(str.strip, str(text).split("\n"))))
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in line)


def show(label: str, text: object) -> None:
    print(f"{label:<11}{printable(text)}", flush=True)


def complain(level: str, text: object) -> None:
    if sys.stderr is not None:
        # A progress bar may be on the line.
        clear = "\r\x1b[K" if sys.stderr.isatty() else ""
        print(f"{clear}rbfjax: {level}: {printable(text)}", file=sys.stderr, flush=True)


def figure(number: float) -> str:
    """Four significant digits, or all that stand before the point."""
    return f"{number:,.0f}" if 1e3 <= abs(number) < 1e12 else f"{number:.4g}"
