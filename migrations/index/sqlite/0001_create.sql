-- The index of settled messages. All of it is derived from the follower's log.
-- Tables grow at their right edge wherever they can: a random key costs SQLite a whole page a commit.

-- Totals, the next free numbers and the salt of the hashes, by name.
CREATE TABLE counters (name TEXT PRIMARY KEY, value INTEGER NOT NULL) WITHOUT ROWID;

-- How far each follower's log is indexed. `mark` identifies its last indexed entry.
CREATE TABLE followers (name INTEGER PRIMARY KEY, position INTEGER NOT NULL, mark BLOB NOT NULL, held INTEGER NOT NULL);

-- `kinds` is a bit set. There is no index on `id`, as the follower has one.
CREATE TABLE messages (seq INTEGER PRIMARY KEY, id BLOB NOT NULL, time_ms INTEGER NOT NULL, kinds INTEGER NOT NULL);
CREATE INDEX messages_transfer ON messages (seq) WHERE kinds & 1 <> 0;
CREATE INDEX messages_call ON messages (seq) WHERE kinds & 2 <> 0;
CREATE INDEX messages_create ON messages (seq) WHERE kinds & 4 <> 0;
CREATE INDEX messages_claim ON messages (seq) WHERE kinds & 8 <> 0;
CREATE INDEX messages_skipped ON messages (seq) WHERE kinds & 16 <> 0;

-- For each term (a hash of an account and its role), the messages or holdings that it has a part in.
-- New rows go to the newest run, which is small. Old runs are merged a slice at a time.
CREATE TABLE postings (run INTEGER, term INTEGER, item INTEGER, PRIMARY KEY (run, term, item)) WITHOUT ROWID;
CREATE TABLE runs (run INTEGER PRIMARY KEY);
CREATE TABLE merges (run INTEGER, span INTEGER, slice INTEGER NOT NULL, PRIMARY KEY (run, span)) WITHOUT ROWID;

-- Accounts and token holdings in the order first seen, and the hashes that say whether one is new.
CREATE TABLE accounts (number INTEGER PRIMARY KEY, address BLOB NOT NULL, kind INTEGER NOT NULL, seq INTEGER NOT NULL);
CREATE INDEX accounts_by_kind ON accounts (kind, number) WHERE kind <> 0;
CREATE TABLE holdings (number INTEGER PRIMARY KEY, account BLOB NOT NULL, contract BLOB NOT NULL);
CREATE TABLE known (hash INTEGER PRIMARY KEY);

-- Templates, contracts and instances. `folded` is the name in lower case.
CREATE TABLE creations (
    number INTEGER PRIMARY KEY,
    address BLOB NOT NULL UNIQUE,
    kind INTEGER NOT NULL,
    creator BLOB NOT NULL,
    parent BLOB,
    name BLOB,
    folded BLOB,
    is_token INTEGER NOT NULL,
    seq INTEGER NOT NULL
);
CREATE INDEX creations_by_kind ON creations (kind, number);
CREATE INDEX creations_by_creator ON creations (creator, kind, number);
CREATE INDEX creations_by_parent ON creations (parent, number);
CREATE INDEX creations_by_name ON creations (folded, number) WHERE folded IS NOT NULL;
CREATE INDEX creations_of_tokens ON creations (number) WHERE is_token = 1;

-- Throughput and latency by second, minute and hour. `timed` counts the messages whose latency is known.
CREATE TABLE activity (
    width_ms INTEGER,
    start_ms INTEGER,
    messages INTEGER NOT NULL,
    timed INTEGER NOT NULL,
    total_latency_ms INTEGER NOT NULL,
    max_latency_ms INTEGER NOT NULL,
    PRIMARY KEY (width_ms, start_ms)
) WITHOUT ROWID;
