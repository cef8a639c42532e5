-- The periods that differ from those of the tenant's type, as JSON.
ALTER TABLE tenants ADD COLUMN retention TEXT;

-- When it was uploaded or renewed, when its owner was warned that its embeddings will go, and whether they have.
ALTER TABLE documents ADD COLUMN renewed_at INTEGER;
ALTER TABLE documents ADD COLUMN warned_at INTEGER;
ALTER TABLE documents ADD COLUMN embeddings_expired INTEGER NOT NULL DEFAULT FALSE;

CREATE TABLE legal_holds (
    tenant_id     TEXT NOT NULL REFERENCES tenants (id) ON DELETE CASCADE,
    id            TEXT NOT NULL,
    -- Null holds the whole tenant.
    user_id       TEXT,
    sealed_reason BLOB NOT NULL,
    created_by    TEXT NOT NULL,
    created_at    INTEGER NOT NULL,
    released_at   INTEGER,
    PRIMARY KEY (tenant_id, id)
) STRICT;

-- Its zip is kept in numbered parts, under exports/{id}/.
CREATE TABLE exports (
    tenant_id    TEXT NOT NULL REFERENCES tenants (id) ON DELETE CASCADE,
    id           TEXT NOT NULL,
    subject_type TEXT NOT NULL,
    subject_id   TEXT NOT NULL,
    status       TEXT NOT NULL CHECK (status IN ('building', 'ready', 'failed')),
    parts        INTEGER NOT NULL,
    size_bytes   INTEGER NOT NULL,
    checksum     TEXT,
    -- A keyed hash of the rights that it was made with.
    rights_index BLOB NOT NULL,
    created_by   TEXT NOT NULL,
    created_at   INTEGER NOT NULL,
    updated_at   INTEGER NOT NULL,
    PRIMARY KEY (tenant_id, id)
) STRICT;

CREATE TABLE erasures (
    tenant_id     TEXT NOT NULL REFERENCES tenants (id) ON DELETE CASCADE,
    id            TEXT NOT NULL,
    subject_type  TEXT NOT NULL,
    subject_id    TEXT NOT NULL,
    status        TEXT NOT NULL CHECK (status IN ('pending', 'running', 'completed', 'rejected')),
    -- What to look for. It is kept only while the erasure runs.
    sealed_values BLOB,
    -- What the first scan found and what the last one did, as JSON.
    found         TEXT,
    remaining     TEXT,
    requested_by  TEXT NOT NULL,
    confirmed_by  TEXT,
    created_at    INTEGER NOT NULL,
    completed_at  INTEGER,
    PRIMARY KEY (tenant_id, id)
) STRICT;
CREATE UNIQUE INDEX one_open_erasure ON erasures (tenant_id, subject_id) WHERE status IN ('pending', 'running');
CREATE INDEX erasures_running ON erasures (id) WHERE status = 'running';

-- All that is left of a tenant. It holds ids and sums.
CREATE TABLE deleted_tenants (
    id           TEXT PRIMARY KEY,
    requested_by TEXT,
    -- What is owed and what was invoiced, as JSON.
    accounts     TEXT,
    created_at   INTEGER NOT NULL,
    completed_at INTEGER
) STRICT;
