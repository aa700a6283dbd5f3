"""A dapp on the generated client, against the development network at FASTSET_GATEWAY."""

import hashlib
import os
import time
import unittest

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from fastset_api import Client, models
from fastset_api.api.accounts import get_account, list_account_messages
from fastset_api.api.contracts import get_contract, query
from fastset_api.api.messages import list_awaiting
from fastset_api.api.network import request_funds
from fastset_api.api.proofs import list_checkpoints, prove_account, prove_field
from fastset_api.api.sending import add_verification, simulate, submit_message
from fastset_api.types import UNSET

API = Client(os.environ["FASTSET_GATEWAY"], raise_on_unexpected_status=True)
LARGE = 2**53 + 1


class User:
    """A funded key. The addresses are fixed, so that this file needs no bech32 of its own."""

    def __init__(self, seed, address):
        self.key, self.address = Ed25519PrivateKey.from_private_bytes(bytes([seed]) * 32), address
        request_funds.sync(client=API, body=models.FaucetRequest(address, str(10 * LARGE)), wait=60)

    def sign(self, role, message):
        fields = ["fastset/1 message", message.network, message.account, message.nonce, message.time, message.claims]
        digest = hashlib.sha256("\n".join(fields).encode()).hexdigest()
        return self.key.sign(f"fastset/1 {role} {digest}".encode()).hex()

    def simulate(self, claims, **values):
        bindings = models.SimulationRequestBindings()
        bindings.additional_properties = values
        return simulate.sync(client=API, body=models.SimulationRequest(self.address, claims, bindings=bindings))

    def send(self, claims, **values):
        message = self.simulate(claims, **values).message
        return submit_message.sync(client=API, body=models.Submission(message, self.sign("send", message)), wait=60)

    def balance(self):
        return int(get_account.sync(self.address, client=API).balance)


ALICE = User(1, "fs1qz9g3c7awsylr90a2tdj6096t4ev5ecfhuwegysm7d6gsqd5pah4cudc5hu")
BOB = User(2, "fs1qzqnjacw4p73wh6k5d2xds6v0mxvhrv2jx6wudazthmq7ku0exeegalvsvc")


class GeneratedClient(unittest.TestCase):
    def test_pays_an_amount_above_2_to_the_53(self):
        before = BOB.balance()
        values = {"to": models.Binding(address=BOB.address), "n": models.Binding(int_=str(LARGE))}
        receipt = ALICE.send("transfer(to, n)", **values)
        self.assertEqual(receipt.status, models.MessageStatus.SETTLED)
        self.assertEqual([effect.amount for effect in receipt.effects if effect.kind == "transfer"], [str(LARGE)])
        self.assertGreaterEqual(len(receipt.certificate.votes), 3)
        self.assertEqual(BOB.balance() - before, LARGE)

    def test_deploys_calls_and_reads_a_contract(self):
        [address] = ALICE.send("contract(total : Int; raise(n : Int) { total += n; })").created
        ALICE.send(f"{address}.raise({LARGE})")
        contract = get_contract.sync(address, client=API)
        self.assertEqual((contract.owner, contract.blocks[0].name), (ALICE.address, "raise"))
        self.assertEqual(query.sync(client=API, body=models.QueryRequest(f"{address}.total")).value, str(LARGE))

    def test_decodes_proofs(self):
        receipt = ALICE.send("contract(total : Int;)")
        for _ in range(600):
            proof = prove_account.sync(ALICE.address, client=API)
            if isinstance(proof, models.Proof) and proof.leaf.endswith(receipt.id):
                break
            time.sleep(0.1)
        self.assertEqual(proof.leaf.split()[:2], [ALICE.address, str(ALICE.balance())])
        self.assertGreaterEqual(len(list_checkpoints.sync(client=API).items[0].signatures), 3)
        rows = prove_field.sync(receipt.created[0], "total", client=API).rows
        self.assertEqual([row.proof.value is UNSET for row in rows], [False, False, True])

    def test_cosigns_what_awaits_a_verifier(self):
        before = BOB.balance()
        held = ALICE.send(f"verify({BOB.address}, 1); transfer({BOB.address}, {LARGE})")
        self.assertEqual(held.status, models.MessageStatus.AWAITING_VERIFIERS)
        [awaiting] = list_awaiting.sync(client=API, verifier=BOB.address).items
        verification = models.Verification(BOB.address, BOB.sign("verify", awaiting.message))
        receipt = add_verification.sync(awaiting.id, client=API, body=verification, wait=60)
        self.assertEqual((receipt.id, receipt.status), (held.id, models.MessageStatus.SETTLED))
        self.assertEqual(BOB.balance() - before, LARGE)

    def test_pages_through_a_history(self):
        sent = [BOB.send(f"claim({number})").id for number in range(5)]
        pages = [list_account_messages.sync(BOB.address, client=API, limit=2)]
        while pages[-1].next_ is not UNSET:
            pages.append(list_account_messages.sync(BOB.address, client=API, limit=2, cursor=pages[-1].next_))
        self.assertGreaterEqual(len(pages), 3)
        self.assertEqual([receipt.id for page in pages for receipt in page.items][:5], sent[::-1])

    def test_decodes_an_error(self):
        problem = ALICE.simulate(f"\ntransfer({BOB.address}, {100 * LARGE})")
        self.assertIsInstance(problem, models.Problem)
        self.assertEqual((problem.status, problem.code, problem.line), (422, models.ProblemCode.INSUFFICIENT_FUNDS, 2))
