-- Sessions, and the other ways in.

-- expires_at is that of its newest refresh token.
CREATE TABLE sessions (
    tenant_id     TEXT NOT NULL,
    id            TEXT NOT NULL,
    user_id       TEXT NOT NULL,
    -- The address and the user agent that signed in.
    sealed_client BLOB NOT NULL,
    created_at    INTEGER NOT NULL,
    refreshed_at  INTEGER NOT NULL,
    expires_at    INTEGER NOT NULL,
    revoked_at    INTEGER,
    PRIMARY KEY (tenant_id, id),
    FOREIGN KEY (tenant_id, user_id) REFERENCES users (tenant_id, id) ON DELETE CASCADE
) STRICT;
CREATE INDEX sessions_by_user ON sessions (tenant_id, user_id);

-- Every pair that a session has had, so that a refresh token which comes back is recognised.
CREATE TABLE session_tokens (
    refresh_hash BLOB PRIMARY KEY,
    access_hash  BLOB NOT NULL UNIQUE,
    tenant_id    TEXT NOT NULL,
    session_id   TEXT NOT NULL,
    issued_at    INTEGER NOT NULL,
    is_used      INTEGER NOT NULL,
    FOREIGN KEY (tenant_id, session_id) REFERENCES sessions (tenant_id, id) ON DELETE CASCADE
) STRICT;
CREATE INDEX tokens_by_session ON session_tokens (tenant_id, session_id);

-- Invitations, password resets and changes of address.
CREATE TABLE password_tokens (
    hash       BLOB PRIMARY KEY,
    tenant_id  TEXT NOT NULL,
    user_id    TEXT NOT NULL,
    -- The new address, for a change.
    sealed_email BLOB,
    expires_at INTEGER NOT NULL,
    FOREIGN KEY (tenant_id, user_id) REFERENCES users (tenant_id, id) ON DELETE CASCADE
) STRICT;
CREATE INDEX password_tokens_by_user ON password_tokens (tenant_id, user_id);
CREATE INDEX password_tokens_by_expiry ON password_tokens (expires_at);

-- Which user an outside issuer's subject is.
CREATE TABLE outside_identities (
    tenant_id     TEXT NOT NULL,
    subject_index BLOB NOT NULL,
    user_id       TEXT NOT NULL,
    -- When the newest token seen was issued.
    issued_at     INTEGER NOT NULL,
    -- Which of role, permissions and access_level its tokens have had, as JSON.
    claimed       TEXT NOT NULL,
    PRIMARY KEY (tenant_id, subject_index),
    FOREIGN KEY (tenant_id, user_id) REFERENCES users (tenant_id, id) ON DELETE CASCADE
) STRICT;

-- By a keyed hash of what is counted, such as an e-mail address that need not belong to anyone.
CREATE TABLE sign_in_tries (
    subject_index BLOB PRIMARY KEY,
    tries         INTEGER NOT NULL,
    expires_at    INTEGER NOT NULL
) STRICT;
CREATE INDEX sign_in_tries_by_expiry ON sign_in_tries (expires_at);
