-- The record's format 1. Ids begin with the time in UTC, so they give the order and spans of time.
BEGIN IMMEDIATE;
PRAGMA application_id = 1414811715; -- "TTPC"
PRAGMA user_version = 1;

-- A row with no checkpoint was made from a kept photo's card. Passed parts have no such rows, so it is not counted.
CREATE TABLE results (
  id TEXT PRIMARY KEY,
  time TEXT NOT NULL,
  product TEXT NOT NULL,
  part TEXT,
  checkpoint TEXT,
  verdict TEXT NOT NULL,
  score REAL NOT NULL,
  threshold REAL,
  raw_score REAL,
  regions TEXT NOT NULL, -- JSON
  kind TEXT,
  reason TEXT,
  drift TEXT,
  operator TEXT,
  operator_kind TEXT
);
CREATE INDEX by_part ON results (part, id) WHERE part IS NOT NULL;
CREATE INDEX by_product ON results (product, id);
CREATE INDEX by_verdict ON results (verdict, id);
CREATE INDEX by_product_and_verdict ON results (product, verdict, id);

-- These two outlast the results that they count.
CREATE TABLE totals (product TEXT, verdict TEXT, count INTEGER, PRIMARY KEY (product, verdict)) WITHOUT ROWID;
CREATE TABLE hours (
  product TEXT, hour TEXT, verdict TEXT, operator TEXT, kind TEXT, count INTEGER,
  PRIMARY KEY (product, hour, verdict, operator, kind)
) WITHOUT ROWID;

CREATE TRIGGER counting AFTER INSERT ON results WHEN new.checkpoint IS NOT NULL BEGIN
  INSERT INTO totals VALUES (new.product, new.verdict, 1) ON CONFLICT (product, verdict) DO UPDATE SET count = count + 1;
  INSERT INTO hours VALUES (new.product, substr(new.time, 1, 13), new.verdict, '', coalesce(new.kind, ''), 1)
    ON CONFLICT (product, hour, verdict, operator, kind) DO UPDATE SET count = count + 1;
END;
CREATE TRIGGER recounting AFTER UPDATE OF operator, operator_kind ON results WHEN new.checkpoint IS NOT NULL BEGIN
  INSERT INTO hours VALUES
    (old.product, substr(old.time, 1, 13), old.verdict, coalesce(old.operator, ''), coalesce(old.operator_kind, old.kind, ''), -1),
    (new.product, substr(new.time, 1, 13), new.verdict, coalesce(new.operator, ''), coalesce(new.operator_kind, new.kind, ''), 1)
    ON CONFLICT (product, hour, verdict, operator, kind) DO UPDATE SET count = count + excluded.count;
END;

-- Each product's last few: the page's cards, and the float32 looks by which drift is noticed.
CREATE TABLE recent (number INTEGER PRIMARY KEY, product TEXT, checkpoint TEXT, card TEXT, look BLOB, drift TEXT);
CREATE INDEX recent_by_product ON recent (product);

-- What the MQTT broker has not acknowledged, in the order of the verdicts.
CREATE TABLE unsent (number INTEGER PRIMARY KEY AUTOINCREMENT, id TEXT UNIQUE);
COMMIT;
