"""The tables of the store. Any change needs a new `FORMAT` and a tested migration."""

FORMAT = 2
APPLICATION_ID = 0x43414C42  # "CALB"

TABLES = """
CREATE TABLE studies (          -- one for each version of the model, and for each --fresh
    id INTEGER PRIMARY KEY,
    used INTEGER NOT NULL,      -- the study that was run last has the largest
    created TEXT NOT NULL,      -- UTC, ISO 8601
    seed TEXT NOT NULL,         -- a whole number, for methods that are given none
    fingerprint TEXT NOT NULL,  -- JSON: each thing that shapes the outputs, and its digest
    about TEXT NOT NULL         -- JSON: the study file's name and text, and library versions
);
CREATE TABLE searches (         -- one method's work in one stage, or one imported table
    id INTEGER PRIMARY KEY,
    study INTEGER NOT NULL REFERENCES studies,
    used INTEGER NOT NULL,
    stage INTEGER NOT NULL,     -- from 1; 0 for imported runs
    method TEXT NOT NULL,
    seed TEXT NOT NULL,
    options TEXT NOT NULL,      -- JSON
    scope TEXT NOT NULL,        -- JSON: its own targets and constants; losses compare within one
    region INTEGER NOT NULL REFERENCES documents,   -- parameters and constraints
    scoring INTEGER NOT NULL REFERENCES documents,  -- what its runs' losses were worked out with
    legs TEXT NOT NULL,         -- JSON: [runs asked for so far, budget, workers] at each change
    stopped TEXT NOT NULL,      -- empty while it runs, or if it was killed
    findings TEXT NOT NULL,     -- JSON
    warm_start TEXT             -- JSON: which stored runs its method was shown, if it asked
);
CREATE TABLE documents (        -- JSON that many rows share
    id INTEGER PRIMARY KEY,
    digest TEXT NOT NULL UNIQUE,
    body TEXT NOT NULL
);
CREATE TABLE runs (
    id INTEGER PRIMARY KEY,     -- the order of finishing
    search INTEGER NOT NULL REFERENCES searches,
    position INTEGER,           -- the order of asking; NULL once a replay has parted from it
    number INTEGER NOT NULL,    -- unique in the study
    key INTEGER,                -- a hash of the values, for the cache; NULL if stochastic
    status TEXT NOT NULL,       -- ok, failed, or excluded: it does not count in today's study
    loss REAL,
    seed INTEGER NOT NULL,
    seconds REAL NOT NULL,
    asked TEXT NOT NULL,        -- JSON: the free values, and the constants of its stage
    written TEXT,               -- JSON: those that the model got with fewer digits
    scores TEXT,                -- JSON: each term's metric
    cause TEXT,
    detail TEXT,
    layout INTEGER REFERENCES documents,  -- the names, sizes and keys of the outputs
    outputs BLOB,               -- their values, as little-endian doubles
    arrays BLOB                 -- the numbers of the arrays that `asked` describes
);
"""
