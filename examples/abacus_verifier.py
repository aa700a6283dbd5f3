#!/usr/bin/env python3
"""A verifier for verified_computation.setl: it runs each reported program again, and approves only true results.

    fastset verifier --from vera -- python3 abacus_verifier.py CONTRACT

It reads a message and its simulated effects as JSON, and exits with 0 if `fastset verifier` should sign.

Abacus is a language of words over a stack of integers. A program runs once for each purchase, with the state and
the purchase's amount on the stack, and must leave the new state alone there.

    12               pushes a number
    add sub mul div  take two numbers and push one; div rounds down
    dup swap drop    copy the top number, exchange the top two, discard the top one
    pay              takes a number, and pays that much to the purchase's customer
"""

import json
import operator
import re
import sys
from collections.abc import Callable
from typing import Any

MAX_BITS = 256
MAX_STEPS = 1_000_000
ARITHMETIC: dict[str, Callable[[int, int], int]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.floordiv,
}


def number(text: str) -> int:
    if not re.fullmatch(r"-?[0-9]{1,78}", text):
        raise ValueError(f"{text!r} is neither a number nor a word of Abacus")
    return int(text)


def execute(words: list[str], state: int, amount: int) -> tuple[int, list[int]]:
    """The new state, and the payments, for one purchase."""
    stack, payments = [state, amount], []
    for word in words:
        if word in ARITHMETIC:
            right, left = stack.pop(), stack.pop()
            stack.append(ARITHMETIC[word](left, right))
        elif word == "dup":
            stack.append(stack[-1])
        elif word == "swap":
            stack[-2], stack[-1] = stack[-1], stack[-2]
        elif word == "drop":
            stack.pop()
        elif word == "pay":
            payments.append(stack.pop())
        else:
            stack.append(number(word))
        if stack and stack[-1].bit_length() > MAX_BITS:
            raise ValueError(f"a number has more than {MAX_BITS} bits")
    if len(stack) != 1 or any(payment < 0 for payment in payments):
        raise ValueError("the program must leave one number, and pay nothing negative")
    return stack[0], payments


def check_report(program: str, given: list[Any], before: str, payouts: str, after: str) -> None:
    _consumer, _step, purchases = given
    words, state, transfers = program.split(), number(before), []
    if len(words) * len(purchases) > MAX_STEPS:
        raise ValueError(f"the run takes more than {MAX_STEPS} steps")
    for customer, amount in purchases:
        # Anything else could spell more transfers than the program made.
        if not re.fullmatch(r"fs1[a-z0-9]+", customer):
            raise ValueError(f"{customer!r} is not an address")
        state, payments = execute(words, state, number(amount))
        transfers += [f"transfer({customer}, {payment})" for payment in payments]
    if state != number(after):
        raise ValueError(f"the program ends with {state}, not {after}")
    if payouts != (expected := "; ".join(transfers) or "skip"):
        raise ValueError(f"the program's payouts are {expected}")


def check_message(contract: str, effects: list[dict[str, Any]]) -> None:
    """A signature covers a whole message, so the message may do nothing but report to this contract."""
    reports = 0
    for effect in effects:
        if effect["kind"] == "called" and (effect["contract"], effect["block"]) == (contract, "report"):
            check_report(*effect["arguments"])
            reports += 1
        elif effect["kind"] != "fee" and (effect["kind"], effect.get("issuer")) != ("claimed", contract):
            raise ValueError(f"the message does more than report to {contract}")
    if reports == 0:
        raise ValueError("the message reports nothing")


def main() -> None:
    if len(sys.argv) != 2:
        sys.exit("usage: abacus_verifier.py CONTRACT < message.json")
    try:
        check_message(sys.argv[1].lower(), json.load(sys.stdin.buffer)["effects"])
    except IndexError:
        sys.exit("the program takes a number from an empty stack")
    except (KeyError, TypeError) as error:
        sys.exit(f"the report is malformed: {error}")
    except (ValueError, ZeroDivisionError) as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
