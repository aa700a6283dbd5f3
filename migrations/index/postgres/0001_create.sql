-- The tables of ../sqlite/0001_create.sql, which explains them. Comments here give the differences.

CREATE TABLE counters (name TEXT PRIMARY KEY, value BIGINT NOT NULL);
CREATE TABLE followers (name BIGINT PRIMARY KEY, position BIGINT NOT NULL, mark BYTEA NOT NULL, held BIGINT NOT NULL);

-- Every gateway offers every message, so `id` is unique.
CREATE TABLE messages (seq BIGINT PRIMARY KEY, id BYTEA NOT NULL UNIQUE, time_ms BIGINT NOT NULL, kinds BIGINT NOT NULL);
CREATE INDEX ON messages (seq) WHERE kinds & 1 <> 0;
CREATE INDEX ON messages (seq) WHERE kinds & 2 <> 0;
CREATE INDEX ON messages (seq) WHERE kinds & 4 <> 0;
CREATE INDEX ON messages (seq) WHERE kinds & 8 <> 0;
CREATE INDEX ON messages (seq) WHERE kinds & 16 <> 0;

-- PostgreSQL logs rows rather than pages, so all postings stay in run 0 and nothing is merged.
CREATE TABLE postings (run BIGINT, term BIGINT, item BIGINT, PRIMARY KEY (run, term, item));

CREATE TABLE accounts (number BIGINT PRIMARY KEY, address BYTEA NOT NULL, kind BIGINT NOT NULL, seq BIGINT NOT NULL);
CREATE INDEX ON accounts (kind, number) WHERE kind <> 0;
CREATE TABLE holdings (number BIGINT PRIMARY KEY, account BYTEA NOT NULL, contract BYTEA NOT NULL);
CREATE TABLE known (hash BIGINT PRIMARY KEY);

-- An index on `number` alone would tempt the planner to walk it and filter.
CREATE TABLE creations (
    number BIGINT NOT NULL,
    address BYTEA PRIMARY KEY,
    kind BIGINT NOT NULL,
    creator BYTEA NOT NULL,
    parent BYTEA,
    name BYTEA,
    folded BYTEA,
    is_token BIGINT NOT NULL,
    seq BIGINT NOT NULL
);
CREATE INDEX ON creations (kind, number);
CREATE INDEX ON creations (creator, kind, number);
CREATE INDEX ON creations (parent, number);
CREATE INDEX ON creations (folded, number) WHERE folded IS NOT NULL;
CREATE INDEX ON creations (number) WHERE is_token = 1;

CREATE TABLE activity (
    width_ms BIGINT,
    start_ms BIGINT,
    messages BIGINT NOT NULL,
    timed BIGINT NOT NULL,
    total_latency_ms BIGINT NOT NULL,
    max_latency_ms BIGINT NOT NULL,
    PRIMARY KEY (width_ms, start_ms)
);
