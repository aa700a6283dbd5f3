-- The tables of ../sqlite/0001_create.sql, which explains them, and the flights that gateways share.

CREATE TABLE occupancy (last_number BIGINT NOT NULL, messages BIGINT NOT NULL, bytes BIGINT NOT NULL);
INSERT INTO occupancy VALUES (0, 0, 0);

CREATE TABLE parked (
    number BIGINT PRIMARY KEY,
    id BYTEA NOT NULL UNIQUE,
    account BYTEA NOT NULL,
    nonce BIGINT NOT NULL,
    state BIGINT NOT NULL,
    bytes BIGINT NOT NULL,
    parked_at_ms BIGINT NOT NULL,
    expires_at_ms BIGINT NOT NULL,
    missing BYTEA NOT NULL,
    submission BYTEA NOT NULL
);
CREATE INDEX ON parked (number) WHERE state = 0;
CREATE INDEX ON parked (account, number) WHERE state = 0;
CREATE INDEX ON parked (expires_at_ms) WHERE state = 0;
CREATE INDEX ON parked (expires_at_ms) WHERE state <> 0;

CREATE TABLE awaited (verifier BYTEA, number BIGINT, PRIMARY KEY (verifier, number));
CREATE INDEX ON awaited (number);

-- The last message that any gateway forwarded on each lane. `submission` is cleared once its nonce is settled.
-- The row stays, so that a gateway whose follower lags cannot forward a rival.
CREATE TABLE flights (
    account BYTEA PRIMARY KEY,
    nonce BIGINT NOT NULL,
    round BIGINT NOT NULL,
    id BYTEA NOT NULL,
    reserved_at_ms BIGINT NOT NULL,
    submission BYTEA
);
CREATE INDEX ON flights (account) WHERE submission IS NOT NULL;
CREATE INDEX ON flights (id) WHERE submission IS NOT NULL;
