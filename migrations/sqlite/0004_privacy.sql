-- The fields of the privacy policy that differ from the default, as JSON.
ALTER TABLE tenants ADD COLUMN sealed_privacy_policy BLOB;
-- Raised by any change to the policy or to the tenant's people, so that every node rebuilds its detectors.
ALTER TABLE tenants ADD COLUMN privacy_revision INTEGER NOT NULL DEFAULT 0;
