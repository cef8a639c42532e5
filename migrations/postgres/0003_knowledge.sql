-- The vector index follows this table: a change raises revision, and the indexer works
-- on every row whose indexed_revision is behind.
CREATE TABLE documents (
    tenant_id           TEXT COLLATE "C" NOT NULL REFERENCES tenants (id) ON DELETE CASCADE,
    id                  TEXT COLLATE "C" NOT NULL,
    lineage_id          TEXT COLLATE "C" NOT NULL,
    previous_version_id TEXT COLLATE "C",
    version             BIGINT NOT NULL,
    state               TEXT NOT NULL CHECK (state IN ('receiving', 'staged', 'active', 'superseded', 'deleted')),
    sealed_title        BYTEA NOT NULL,
    source_index        BYTEA,
    category            TEXT,
    access_level        BIGINT NOT NULL CHECK (access_level BETWEEN 0 AND 3),
    format              TEXT NOT NULL,
    warning             TEXT,
    checksum            TEXT NOT NULL,
    size_bytes          BIGINT NOT NULL,
    pages               BIGINT,
    chunks              BIGINT NOT NULL,
    embedded_chunks     BIGINT NOT NULL,
    revision            BIGINT NOT NULL,
    indexed_revision    BIGINT NOT NULL,
    dense_indexed       BOOLEAN NOT NULL,
    -- After a failure, the workers pass this document over until then.
    retry_at            BIGINT NOT NULL,
    -- The level under which term_stats counts this document; null when it does not.
    counted_level       BIGINT,
    created_by          TEXT NOT NULL,
    created_at          BIGINT NOT NULL,
    PRIMARY KEY (tenant_id, id)
);
CREATE UNIQUE INDEX document_versions ON documents (tenant_id, lineage_id, version);
CREATE INDEX documents_by_source ON documents (tenant_id, source_index) WHERE source_index IS NOT NULL;
CREATE INDEX documents_to_index ON documents (id) WHERE indexed_revision < revision;
CREATE INDEX documents_to_embed ON documents (tenant_id, id) WHERE state = 'active' AND embedded_chunks < chunks;

-- id is also the id of the chunk's point in the vector index.
CREATE TABLE document_chunks (
    tenant_id        TEXT COLLATE "C" NOT NULL,
    id               TEXT COLLATE "C" NOT NULL,
    document_id      TEXT COLLATE "C" NOT NULL,
    position         BIGINT NOT NULL,
    page             BIGINT,
    sealed_heading   BYTEA,
    sealed_text      BYTEA NOT NULL,
    terms            BYTEA NOT NULL,
    -- Of the heading and the text, to find a chunk whose embedding serves this one too.
    content_index    BYTEA NOT NULL,
    sealed_embedding BYTEA,
    PRIMARY KEY (tenant_id, id),
    FOREIGN KEY (tenant_id, document_id) REFERENCES documents (tenant_id, id) ON DELETE CASCADE
);
CREATE UNIQUE INDEX chunks_in_order ON document_chunks (tenant_id, document_id, position);
CREATE INDEX embedded_chunks ON document_chunks (tenant_id, content_index) WHERE sealed_embedding IS NOT NULL;

-- How many chunks hold a term, by access level. Term -1 counts all chunks.
CREATE TABLE term_stats (
    tenant_id    TEXT COLLATE "C" NOT NULL REFERENCES tenants (id) ON DELETE CASCADE,
    term         BIGINT NOT NULL,
    access_level BIGINT NOT NULL,
    chunks       BIGINT NOT NULL,
    PRIMARY KEY (tenant_id, term, access_level)
);
