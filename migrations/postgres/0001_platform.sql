-- Ids are UUIDv7 text, so they sort by age. Times are microseconds since 1970, UTC.
-- A sealed_* column is encrypted under the tenant's key; a *_index column is a keyed
-- hash of one, for look-ups.

CREATE TABLE installation (
    name  TEXT PRIMARY KEY,
    value TEXT NOT NULL
);

-- Who does a job that runs once across nodes. A node also holds a lease in its own name while it lives.
CREATE TABLE leases (
    name       TEXT PRIMARY KEY,
    node_id    TEXT NOT NULL,
    expires_at BIGINT NOT NULL
);

CREATE TABLE tenants (
    id                   TEXT COLLATE "C" PRIMARY KEY,
    name                 TEXT NOT NULL,
    type                 TEXT NOT NULL CHECK (type IN ('consumer', 'school', 'business')),
    region               TEXT,
    status               TEXT NOT NULL CHECK (status IN ('active', 'trial', 'suspended')),
    cnpj                 TEXT,
    sealed_contact_email BYTEA,
    sealed_contact_phone BYTEA,
    legal_basis          TEXT NOT NULL,
    legal_basis_at       BIGINT NOT NULL,
    wrapped_key          BYTEA NOT NULL,
    created_at           BIGINT NOT NULL
);

CREATE TABLE roles (
    tenant_id   TEXT COLLATE "C" NOT NULL REFERENCES tenants (id) ON DELETE CASCADE,
    id          TEXT COLLATE "C" NOT NULL,
    name        TEXT NOT NULL,
    permissions TEXT NOT NULL,
    categories  TEXT,
    created_at  BIGINT NOT NULL,
    PRIMARY KEY (tenant_id, id),
    UNIQUE (tenant_id, name)
);

CREATE TABLE users (
    tenant_id       TEXT COLLATE "C" NOT NULL REFERENCES tenants (id) ON DELETE CASCADE,
    id              TEXT COLLATE "C" NOT NULL,
    email_index     BYTEA NOT NULL,
    -- The same in every tenant, because signing in starts from the address alone.
    directory_index BYTEA,
    sealed_email    BYTEA NOT NULL,
    sealed_name     BYTEA NOT NULL,
    role            TEXT NOT NULL,
    permissions     TEXT NOT NULL,
    access_level    BIGINT NOT NULL CHECK (access_level BETWEEN 0 AND 3),
    status          TEXT NOT NULL CHECK (status IN ('active', 'inactive')),
    -- An Argon2id hash, as a PHC string.
    sealed_password BYTEA,
    -- The TOTP secret, its last step used and the hashes of the recovery codes, as JSON.
    sealed_mfa      BYTEA,
    mfa_enabled     BOOLEAN NOT NULL DEFAULT FALSE,
    last_login_at   BIGINT,
    erased_at       BIGINT,
    created_at      BIGINT NOT NULL,
    PRIMARY KEY (tenant_id, id),
    UNIQUE (tenant_id, email_index)
);
CREATE INDEX users_by_address ON users (directory_index);

CREATE TABLE api_keys (
    tenant_id  TEXT COLLATE "C" NOT NULL,
    id         TEXT COLLATE "C" NOT NULL,
    user_id    TEXT COLLATE "C" NOT NULL,
    name       TEXT,
    hash       BYTEA NOT NULL UNIQUE,
    created_at BIGINT NOT NULL,
    expires_at BIGINT,
    revoked_at BIGINT,
    -- Patterns, as JSON. Null allows any model.
    models     TEXT,
    -- The permissions and level that it is cut down to, and whether it acts for named users, as JSON.
    reach      TEXT NOT NULL,
    PRIMARY KEY (tenant_id, id),
    FOREIGN KEY (tenant_id, user_id) REFERENCES users (tenant_id, id) ON DELETE CASCADE
);

CREATE TABLE secrets (
    tenant_id    TEXT COLLATE "C" NOT NULL REFERENCES tenants (id) ON DELETE CASCADE,
    key_ref      TEXT NOT NULL,
    sealed_value BYTEA NOT NULL,
    PRIMARY KEY (tenant_id, key_ref)
);

CREATE TABLE provider_keys (
    tenant_id  TEXT COLLATE "C" NOT NULL REFERENCES tenants (id) ON DELETE CASCADE,
    id         TEXT COLLATE "C" NOT NULL,
    provider   TEXT NOT NULL,
    key_ref    TEXT NOT NULL,
    -- Its protocol, base URL and region, as JSON.
    endpoint   TEXT NOT NULL,
    falls_back BOOLEAN NOT NULL,
    rotated_at BIGINT,
    status     TEXT NOT NULL CHECK (status IN ('active', 'revoked')),
    created_at BIGINT NOT NULL,
    PRIMARY KEY (tenant_id, id)
);
CREATE UNIQUE INDEX one_active_key_per_provider ON provider_keys (tenant_id, provider) WHERE status = 'active';

-- No foreign key: the trail outlives what it describes.
CREATE TABLE audit_logs (
    tenant_id      TEXT COLLATE "C" NOT NULL,
    seq            BIGINT NOT NULL,
    id             TEXT COLLATE "C" NOT NULL,
    actor_type     TEXT NOT NULL CHECK (actor_type IN ('user', 'system', 'agent')),
    user_id        TEXT COLLATE "C",
    action         TEXT NOT NULL,
    entity_type    TEXT NOT NULL,
    entity_id      TEXT COLLATE "C" NOT NULL,
    sealed_details BYTEA NOT NULL,
    created_at     BIGINT NOT NULL,
    hash           BYTEA NOT NULL,
    -- Of the details as first written, once an erasure has taken something out of them.
    erased_digest  BYTEA,
    PRIMARY KEY (tenant_id, seq, created_at)
) PARTITION BY RANGE (created_at);
CREATE INDEX audit_by_time ON audit_logs (tenant_id, id);
CREATE INDEX audit_by_entity ON audit_logs (tenant_id, entity_type, entity_id);

-- The documents that a row's actor was shown. The row's hash covers these too.
CREATE TABLE audit_documents (
    tenant_id   TEXT COLLATE "C" NOT NULL,
    seq         BIGINT NOT NULL,
    document_id TEXT COLLATE "C" NOT NULL,
    PRIMARY KEY (tenant_id, seq, document_id)
);
CREATE INDEX audit_by_document ON audit_documents (tenant_id, document_id, seq);

-- The last row that retention dropped, where the chain now starts. The signature is keyed.
CREATE TABLE audit_floors (
    tenant_id TEXT COLLATE "C" PRIMARY KEY,
    seq       BIGINT NOT NULL,
    hash      BYTEA NOT NULL,
    signature BYTEA NOT NULL
);

CREATE TABLE audit_heads (
    tenant_id TEXT COLLATE "C" PRIMARY KEY,
    seq       BIGINT NOT NULL,
    hash      BYTEA NOT NULL
);

-- A row goes only below the floor or with its tenant. Only its details can change, and only while an erasure runs.
CREATE FUNCTION refuse_audit_change() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    -- A floor that was forged to let rows go must stay, for verifying to find.
    IF TG_TABLE_NAME = 'audit_floors' AND TG_OP = 'UPDATE' THEN
        IF NEW.seq > OLD.seq AND NEW.tenant_id = OLD.tenant_id THEN
            RETURN NEW;
        END IF;
    ELSIF TG_OP = 'DELETE' THEN
        IF NOT EXISTS (SELECT FROM tenants WHERE id = OLD.tenant_id)
            OR TG_TABLE_NAME <> 'audit_floors' AND EXISTS (SELECT FROM audit_floors WHERE tenant_id = OLD.tenant_id AND seq >= OLD.seq) THEN
            RETURN OLD;
        END IF;
    ELSIF TG_OP = 'UPDATE' AND TG_TABLE_NAME <> 'audit_documents' THEN
        IF NEW.erased_digest IS NOT NULL
            AND to_jsonb(NEW) - 'sealed_details' - 'erased_digest' = to_jsonb(OLD) - 'sealed_details' - 'erased_digest'
            AND EXISTS (SELECT FROM erasures WHERE tenant_id = OLD.tenant_id AND status = 'running') THEN
            RETURN NEW;
        END IF;
    END IF;
    RAISE EXCEPTION 'the audit log is append-only';
END $$;
-- Temporary tables come last, so that none can stand in for those above.
DO $$ BEGIN EXECUTE format('ALTER FUNCTION refuse_audit_change() SET search_path = %I, pg_temp', current_schema()); END $$;
CREATE TRIGGER audit_floors_only_rise BEFORE UPDATE OR DELETE ON audit_floors
FOR EACH ROW EXECUTE FUNCTION refuse_audit_change();
CREATE TRIGGER audit_logs_append_only BEFORE UPDATE OR DELETE ON audit_logs
FOR EACH ROW EXECUTE FUNCTION refuse_audit_change();
CREATE TRIGGER audit_logs_no_truncate BEFORE TRUNCATE ON audit_logs
FOR EACH STATEMENT EXECUTE FUNCTION refuse_audit_change();
CREATE TRIGGER audit_documents_append_only BEFORE UPDATE OR DELETE ON audit_documents
FOR EACH ROW EXECUTE FUNCTION refuse_audit_change();
CREATE TRIGGER audit_documents_no_truncate BEFORE TRUNCATE ON audit_documents
FOR EACH STATEMENT EXECUTE FUNCTION refuse_audit_change();

-- Forces row-level security on every table that belongs to tenants and lacks it. The server calls it at each start.
-- A transaction names its tenant in portaria.tenant, or '*' for work that spans tenants. With neither it sees nothing.
CREATE FUNCTION wall_in_tenants() RETURNS void LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    open_table record;
BEGIN
    FOR open_table IN
        SELECT c.relname, a.attname FROM pg_class c JOIN pg_attribute a ON a.attrelid = c.oid
        WHERE c.relnamespace = (SELECT relnamespace FROM pg_class WHERE oid = 'tenants'::regclass)
            AND c.relkind IN ('r', 'p') AND NOT (c.relrowsecurity AND c.relforcerowsecurity)
            AND a.attname = CASE c.relname WHEN 'tenants' THEN 'id' ELSE 'tenant_id' END
    LOOP
        EXECUTE format('ALTER TABLE %I ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY', open_table.relname);
        EXECUTE format('DROP POLICY IF EXISTS own_rows ON %I', open_table.relname);
        EXECUTE format($policy$CREATE POLICY own_rows ON %I USING (current_setting('portaria.tenant', TRUE) IN (%I, '*'))$policy$,
            open_table.relname, open_table.attname);
    END LOOP;
END $$;

-- Makes the audit log's partition for the month that holds a time, with the guards of the whole.
CREATE FUNCTION add_audit_month(micros BIGINT) RETURNS void LANGUAGE plpgsql SECURITY DEFINER SET search_path FROM CURRENT AS $$
DECLARE
    first_day timestamp := date_trunc('month', to_timestamp(micros / 1000000) AT TIME ZONE 'UTC');
    part text := 'audit_logs_' || to_char(first_day, 'YYYY_MM');
BEGIN
    PERFORM pg_advisory_xact_lock(hashtext('audit_logs'::regclass::oid::text), 0);
    IF to_regclass(part) IS NULL THEN
        EXECUTE format('CREATE TABLE %I PARTITION OF audit_logs FOR VALUES FROM (%s) TO (%s)', part,
            extract(epoch FROM first_day)::bigint * 1000000, extract(epoch FROM first_day + interval '1 month')::bigint * 1000000);
        EXECUTE format('CREATE TRIGGER audit_logs_no_truncate BEFORE TRUNCATE ON %I
            FOR EACH STATEMENT EXECUTE FUNCTION refuse_audit_change()', part);
        PERFORM wall_in_tenants();
    END IF;
END $$;
REVOKE ALL ON FUNCTION add_audit_month FROM PUBLIC;
