-- Messages that await verifiers. Nothing else holds them, so this cannot be rebuilt.

-- One row: the last number given out, and the size of `parked`.
CREATE TABLE occupancy (last_number INTEGER NOT NULL, messages INTEGER NOT NULL, bytes INTEGER NOT NULL);
INSERT INTO occupancy VALUES (0, 0, 0);

-- `state` is 0 for awaiting, 1 for expired and 2 for superseded. Once a message has ended, `expires_at_ms` is when.
-- `missing` and `submission` are JSON.
CREATE TABLE parked (
    number INTEGER PRIMARY KEY,
    id BLOB NOT NULL UNIQUE,
    account BLOB NOT NULL,
    nonce INTEGER NOT NULL,
    state INTEGER NOT NULL,
    bytes INTEGER NOT NULL,
    parked_at_ms INTEGER NOT NULL,
    expires_at_ms INTEGER NOT NULL,
    missing BLOB NOT NULL,
    submission BLOB NOT NULL
);
CREATE INDEX parked_awaiting ON parked (number) WHERE state = 0;
CREATE INDEX parked_by_account ON parked (account, number) WHERE state = 0;
CREATE INDEX parked_by_expiry ON parked (expires_at_ms) WHERE state = 0;
CREATE INDEX parked_ended ON parked (expires_at_ms) WHERE state <> 0;

-- Whose signatures each awaiting message still lacks.
CREATE TABLE awaited (verifier BLOB, number INTEGER, PRIMARY KEY (verifier, number)) WITHOUT ROWID;
CREATE INDEX awaited_by_number ON awaited (number);
