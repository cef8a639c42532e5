-- Sessions, and the other ways in.

-- expires_at is that of its newest refresh token.
CREATE TABLE sessions (
    tenant_id     TEXT COLLATE "C" NOT NULL,
    id            TEXT COLLATE "C" NOT NULL,
    user_id       TEXT COLLATE "C" NOT NULL,
    -- The address and the user agent that signed in.
    sealed_client BYTEA NOT NULL,
    created_at    BIGINT NOT NULL,
    refreshed_at  BIGINT NOT NULL,
    expires_at    BIGINT NOT NULL,
    revoked_at    BIGINT,
    PRIMARY KEY (tenant_id, id),
    FOREIGN KEY (tenant_id, user_id) REFERENCES users (tenant_id, id) ON DELETE CASCADE
);
CREATE INDEX sessions_by_user ON sessions (tenant_id, user_id);

-- Every pair that a session has had, so that a refresh token which comes back is recognised.
CREATE TABLE session_tokens (
    refresh_hash BYTEA PRIMARY KEY,
    access_hash  BYTEA NOT NULL UNIQUE,
    tenant_id    TEXT COLLATE "C" NOT NULL,
    session_id   TEXT COLLATE "C" NOT NULL,
    issued_at    BIGINT NOT NULL,
    is_used      BOOLEAN NOT NULL,
    FOREIGN KEY (tenant_id, session_id) REFERENCES sessions (tenant_id, id) ON DELETE CASCADE
);
CREATE INDEX tokens_by_session ON session_tokens (tenant_id, session_id);

-- Invitations, password resets and changes of address.
CREATE TABLE password_tokens (
    hash       BYTEA PRIMARY KEY,
    tenant_id  TEXT COLLATE "C" NOT NULL,
    user_id    TEXT COLLATE "C" NOT NULL,
    -- The new address, for a change.
    sealed_email BYTEA,
    expires_at BIGINT NOT NULL,
    FOREIGN KEY (tenant_id, user_id) REFERENCES users (tenant_id, id) ON DELETE CASCADE
);
CREATE INDEX password_tokens_by_user ON password_tokens (tenant_id, user_id);
CREATE INDEX password_tokens_by_expiry ON password_tokens (expires_at);

-- Which user an outside issuer's subject is.
CREATE TABLE outside_identities (
    tenant_id     TEXT COLLATE "C" NOT NULL,
    subject_index BYTEA NOT NULL,
    user_id       TEXT COLLATE "C" NOT NULL,
    -- When the newest token seen was issued.
    issued_at     BIGINT NOT NULL,
    -- Which of role, permissions and access_level its tokens have had, as JSON.
    claimed       TEXT NOT NULL,
    PRIMARY KEY (tenant_id, subject_index),
    FOREIGN KEY (tenant_id, user_id) REFERENCES users (tenant_id, id) ON DELETE CASCADE
);

-- By a keyed hash of what is counted, such as an e-mail address that need not belong to anyone.
CREATE TABLE sign_in_tries (
    subject_index BYTEA PRIMARY KEY,
    tries         BIGINT NOT NULL,
    expires_at    BIGINT NOT NULL
);
CREATE INDEX sign_in_tries_by_expiry ON sign_in_tries (expires_at);
