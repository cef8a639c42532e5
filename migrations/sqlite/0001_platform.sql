-- Ids are UUIDv7 text, so they sort by age. Times are microseconds since 1970, UTC.
-- A sealed_* column is encrypted under the tenant's key; a *_index column is a keyed
-- hash of one, for look-ups.

CREATE TABLE installation (
    name  TEXT PRIMARY KEY,
    value TEXT NOT NULL
) STRICT;

-- Who does a job that runs once across nodes. A node also holds a lease in its own name while it lives.
CREATE TABLE leases (
    name       TEXT PRIMARY KEY,
    node_id    TEXT NOT NULL,
    expires_at INTEGER NOT NULL
) STRICT;

CREATE TABLE tenants (
    id                   TEXT PRIMARY KEY,
    name                 TEXT NOT NULL,
    type                 TEXT NOT NULL CHECK (type IN ('consumer', 'school', 'business')),
    region               TEXT,
    status               TEXT NOT NULL CHECK (status IN ('active', 'trial', 'suspended')),
    cnpj                 TEXT,
    sealed_contact_email BLOB,
    sealed_contact_phone BLOB,
    legal_basis          TEXT NOT NULL,
    legal_basis_at       INTEGER NOT NULL,
    wrapped_key          BLOB NOT NULL,
    created_at           INTEGER NOT NULL
) STRICT;

CREATE TABLE roles (
    tenant_id   TEXT NOT NULL REFERENCES tenants (id) ON DELETE CASCADE,
    id          TEXT NOT NULL,
    name        TEXT NOT NULL,
    permissions TEXT NOT NULL,
    categories  TEXT,
    created_at  INTEGER NOT NULL,
    PRIMARY KEY (tenant_id, id),
    UNIQUE (tenant_id, name)
) STRICT;

CREATE TABLE users (
    tenant_id       TEXT NOT NULL REFERENCES tenants (id) ON DELETE CASCADE,
    id              TEXT NOT NULL,
    email_index     BLOB NOT NULL,
    -- The same in every tenant, because signing in starts from the address alone.
    directory_index BLOB,
    sealed_email    BLOB NOT NULL,
    sealed_name     BLOB NOT NULL,
    role            TEXT NOT NULL,
    permissions     TEXT NOT NULL,
    access_level    INTEGER NOT NULL CHECK (access_level BETWEEN 0 AND 3),
    status          TEXT NOT NULL CHECK (status IN ('active', 'inactive')),
    -- An Argon2id hash, as a PHC string.
    sealed_password BLOB,
    -- The TOTP secret, its last step used and the hashes of the recovery codes, as JSON.
    sealed_mfa      BLOB,
    mfa_enabled     INTEGER NOT NULL DEFAULT FALSE,
    last_login_at   INTEGER,
    erased_at       INTEGER,
    created_at      INTEGER NOT NULL,
    PRIMARY KEY (tenant_id, id),
    UNIQUE (tenant_id, email_index)
) STRICT;
CREATE INDEX users_by_address ON users (directory_index);

CREATE TABLE api_keys (
    tenant_id  TEXT NOT NULL,
    id         TEXT NOT NULL,
    user_id    TEXT NOT NULL,
    name       TEXT,
    hash       BLOB NOT NULL UNIQUE,
    created_at INTEGER NOT NULL,
    expires_at INTEGER,
    revoked_at INTEGER,
    -- Patterns, as JSON. Null allows any model.
    models     TEXT,
    -- The permissions and level that it is cut down to, and whether it acts for named users, as JSON.
    reach      TEXT NOT NULL,
    PRIMARY KEY (tenant_id, id),
    FOREIGN KEY (tenant_id, user_id) REFERENCES users (tenant_id, id) ON DELETE CASCADE
) STRICT;

CREATE TABLE secrets (
    tenant_id    TEXT NOT NULL REFERENCES tenants (id) ON DELETE CASCADE,
    key_ref      TEXT NOT NULL,
    sealed_value BLOB NOT NULL,
    PRIMARY KEY (tenant_id, key_ref)
) STRICT;

CREATE TABLE provider_keys (
    tenant_id  TEXT NOT NULL REFERENCES tenants (id) ON DELETE CASCADE,
    id         TEXT NOT NULL,
    provider   TEXT NOT NULL,
    key_ref    TEXT NOT NULL,
    -- Its protocol, base URL and region, as JSON.
    endpoint   TEXT NOT NULL,
    falls_back INTEGER NOT NULL,
    rotated_at INTEGER,
    status     TEXT NOT NULL CHECK (status IN ('active', 'revoked')),
    created_at INTEGER NOT NULL,
    PRIMARY KEY (tenant_id, id)
) STRICT;
CREATE UNIQUE INDEX one_active_key_per_provider ON provider_keys (tenant_id, provider) WHERE status = 'active';

-- No foreign key: the trail outlives what it describes.
CREATE TABLE audit_logs (
    tenant_id      TEXT NOT NULL,
    seq            INTEGER NOT NULL,
    id             TEXT NOT NULL,
    actor_type     TEXT NOT NULL CHECK (actor_type IN ('user', 'system', 'agent')),
    user_id        TEXT,
    action         TEXT NOT NULL,
    entity_type    TEXT NOT NULL,
    entity_id      TEXT NOT NULL,
    sealed_details BLOB NOT NULL,
    created_at     INTEGER NOT NULL,
    hash           BLOB NOT NULL,
    -- Of the details as first written, once an erasure has taken something out of them.
    erased_digest  BLOB,
    PRIMARY KEY (tenant_id, seq)
) STRICT;
CREATE INDEX audit_by_time ON audit_logs (tenant_id, id);
-- The id comes first so that the calls of all tenants go on one page, which a commit then writes once.
CREATE INDEX audit_by_entity ON audit_logs (entity_id, tenant_id);

-- The documents that a row's actor was shown. The row's hash covers these too.
CREATE TABLE audit_documents (
    tenant_id   TEXT NOT NULL,
    seq         INTEGER NOT NULL,
    document_id TEXT NOT NULL,
    PRIMARY KEY (tenant_id, seq, document_id)
) STRICT;
CREATE INDEX audit_by_document ON audit_documents (tenant_id, document_id, seq);

-- The last row that retention dropped, where the chain now starts. The signature is keyed.
CREATE TABLE audit_floors (
    tenant_id TEXT PRIMARY KEY,
    seq       INTEGER NOT NULL,
    hash      BLOB NOT NULL,
    signature BLOB NOT NULL
) STRICT;

CREATE TABLE audit_heads (
    tenant_id TEXT PRIMARY KEY,
    seq       INTEGER NOT NULL,
    hash      BLOB NOT NULL
) STRICT, WITHOUT ROWID;

-- A row goes only below the floor or with its tenant. Only its details can change, and only while an erasure runs.
CREATE TRIGGER audit_logs_no_update BEFORE UPDATE ON audit_logs
WHEN NEW.erased_digest IS NULL
    OR (NEW.tenant_id, NEW.seq, NEW.id, NEW.actor_type, NEW.user_id, NEW.action, NEW.entity_type, NEW.entity_id, NEW.created_at, NEW.hash)
        IS NOT (OLD.tenant_id, OLD.seq, OLD.id, OLD.actor_type, OLD.user_id, OLD.action, OLD.entity_type, OLD.entity_id, OLD.created_at, OLD.hash)
    OR NOT EXISTS (SELECT 1 FROM erasures WHERE tenant_id = OLD.tenant_id AND status = 'running')
BEGIN SELECT RAISE(ABORT, 'the audit log is append-only'); END;
CREATE TRIGGER audit_logs_no_delete BEFORE DELETE ON audit_logs
WHEN EXISTS (SELECT 1 FROM tenants WHERE id = OLD.tenant_id)
    AND NOT EXISTS (SELECT 1 FROM audit_floors WHERE tenant_id = OLD.tenant_id AND seq >= OLD.seq)
BEGIN SELECT RAISE(ABORT, 'the audit log is append-only'); END;
CREATE TRIGGER audit_documents_no_update BEFORE UPDATE ON audit_documents
BEGIN SELECT RAISE(ABORT, 'the audit log is append-only'); END;
CREATE TRIGGER audit_documents_no_delete BEFORE DELETE ON audit_documents
WHEN EXISTS (SELECT 1 FROM tenants WHERE id = OLD.tenant_id)
    AND NOT EXISTS (SELECT 1 FROM audit_floors WHERE tenant_id = OLD.tenant_id AND seq >= OLD.seq)
BEGIN SELECT RAISE(ABORT, 'the audit log is append-only'); END;
-- This also stops REPLACE, which fires no other trigger.
CREATE TRIGGER audit_logs_only_at_the_end BEFORE INSERT ON audit_logs
WHEN NEW.seq <= (SELECT seq FROM audit_heads WHERE tenant_id = NEW.tenant_id)
BEGIN SELECT RAISE(ABORT, 'the audit log is append-only'); END;
-- A floor that was forged to let rows go must stay, for verifying to find.
CREATE TRIGGER audit_floors_only_rise BEFORE UPDATE ON audit_floors
WHEN NEW.seq <= OLD.seq OR NEW.tenant_id <> OLD.tenant_id
BEGIN SELECT RAISE(ABORT, 'the audit log is append-only'); END;
CREATE TRIGGER audit_floors_no_delete BEFORE DELETE ON audit_floors
WHEN EXISTS (SELECT 1 FROM tenants WHERE id = OLD.tenant_id)
BEGIN SELECT RAISE(ABORT, 'the audit log is append-only'); END;
