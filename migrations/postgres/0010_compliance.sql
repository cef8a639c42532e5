-- The periods that differ from those of the tenant's type, as JSON.
ALTER TABLE tenants ADD COLUMN retention TEXT;

-- When it was uploaded or renewed, when its owner was warned that its embeddings will go, and whether they have.
ALTER TABLE documents ADD COLUMN renewed_at BIGINT;
ALTER TABLE documents ADD COLUMN warned_at BIGINT;
ALTER TABLE documents ADD COLUMN embeddings_expired BOOLEAN NOT NULL DEFAULT FALSE;

CREATE TABLE legal_holds (
    tenant_id     TEXT COLLATE "C" NOT NULL REFERENCES tenants (id) ON DELETE CASCADE,
    id            TEXT COLLATE "C" NOT NULL,
    -- Null holds the whole tenant.
    user_id       TEXT COLLATE "C",
    sealed_reason BYTEA NOT NULL,
    created_by    TEXT COLLATE "C" NOT NULL,
    created_at    BIGINT NOT NULL,
    released_at   BIGINT,
    PRIMARY KEY (tenant_id, id)
);

-- Its zip is kept in numbered parts, under exports/{id}/.
CREATE TABLE exports (
    tenant_id    TEXT COLLATE "C" NOT NULL REFERENCES tenants (id) ON DELETE CASCADE,
    id           TEXT COLLATE "C" NOT NULL,
    subject_type TEXT NOT NULL,
    subject_id   TEXT COLLATE "C" NOT NULL,
    status       TEXT NOT NULL CHECK (status IN ('building', 'ready', 'failed')),
    parts        BIGINT NOT NULL,
    size_bytes   BIGINT NOT NULL,
    checksum     TEXT,
    -- A keyed hash of the rights that it was made with.
    rights_index BYTEA NOT NULL,
    created_by   TEXT COLLATE "C" NOT NULL,
    created_at   BIGINT NOT NULL,
    updated_at   BIGINT NOT NULL,
    PRIMARY KEY (tenant_id, id)
);

CREATE TABLE erasures (
    tenant_id     TEXT COLLATE "C" NOT NULL REFERENCES tenants (id) ON DELETE CASCADE,
    id            TEXT COLLATE "C" NOT NULL,
    subject_type  TEXT NOT NULL,
    subject_id    TEXT COLLATE "C" NOT NULL,
    status        TEXT NOT NULL CHECK (status IN ('pending', 'running', 'completed', 'rejected')),
    -- What to look for. It is kept only while the erasure runs.
    sealed_values BYTEA,
    -- What the first scan found and what the last one did, as JSON.
    found         TEXT,
    remaining     TEXT,
    requested_by  TEXT COLLATE "C" NOT NULL,
    confirmed_by  TEXT COLLATE "C",
    created_at    BIGINT NOT NULL,
    completed_at  BIGINT,
    PRIMARY KEY (tenant_id, id)
);
CREATE UNIQUE INDEX one_open_erasure ON erasures (tenant_id, subject_id) WHERE status IN ('pending', 'running');
CREATE INDEX erasures_running ON erasures (id) WHERE status = 'running';

-- All that is left of a tenant. It holds ids and sums.
CREATE TABLE deleted_tenants (
    id           TEXT COLLATE "C" PRIMARY KEY,
    requested_by TEXT COLLATE "C",
    -- What is owed and what was invoiced, as JSON.
    accounts     TEXT,
    created_at   BIGINT NOT NULL,
    completed_at BIGINT
);
