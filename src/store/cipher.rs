//! Encryption at rest, and keyed hashes for what must still be looked up.

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use aws_lc_rs::rand::{SecureRandom, SystemRandom};
use aws_lc_rs::{digest, hmac};
use secrecy::{ExposeSecret, SecretBox};

use super::{Id, StoreError};

const FORMAT: u8 = 1;
const SALT_BYTES: usize = 24;
const HEADER_BYTES: usize = 1 + SALT_BYTES;
const WRAPPED_KEY: &str = "wrapped_key";

/// The 256 bits from which a `Cipher` derives its keys: the master key, or a tenant's.
pub struct RootSecret(SecretBox<[u8; 32]>);

impl RootSecret {
    pub fn generate() -> Result<Self, StoreError> {
        random_bytes().map(Self::from)
    }

    pub fn from_hex(text: &str) -> Option<Self> {
        Self::from_slice(&hex::decode(text.trim()).ok()?)
    }

    pub fn expose_hex(&self) -> String {
        hex::encode(self.0.expose_secret())
    }

    fn from_slice(bytes: &[u8]) -> Option<Self> {
        <[u8; 32]>::try_from(bytes).ok().map(Self::from)
    }
}

impl From<[u8; 32]> for RootSecret {
    fn from(bytes: [u8; 32]) -> Self {
        Self(SecretBox::new(Box::new(bytes)))
    }
}

pub struct Cipher {
    sealing: hmac::Key,
    hashing: hmac::Key,
}

impl Cipher {
    pub fn new(secret: &RootSecret) -> Self {
        let root = hmac::Key::new(hmac::HMAC_SHA256, secret.0.expose_secret());
        let derive = |purpose: &[u8]| hmac::Key::new(hmac::HMAC_SHA256, hmac::sign(&root, purpose).as_ref());
        Self { sealing: derive(b"seal"), hashing: derive(b"hash") }
    }

    /// Format byte, salt, AES-256-GCM ciphertext, tag. `place` and `row` are authenticated.
    pub fn seal(&self, place: &str, row: Id, plain: &[u8]) -> Result<Vec<u8>, StoreError> {
        let salt = random_bytes::<SALT_BYTES>()?;
        let mut sealed = Vec::with_capacity(HEADER_BYTES + plain.len() + AES_256_GCM.tag_len());
        sealed.push(FORMAT);
        sealed.extend_from_slice(&salt);
        sealed.extend_from_slice(plain);
        let (key, nonce) = self.single_use_key(&salt, row)?;
        let tag = key
            .seal_in_place_separate_tag(nonce, Aad::from(place), &mut sealed[HEADER_BYTES..])
            .map_err(|_| StoreError::Encryption)?;
        sealed.extend_from_slice(tag.as_ref());
        Ok(sealed)
    }

    pub fn open(&self, place: &str, row: Id, mut sealed: Vec<u8>) -> Result<Vec<u8>, StoreError> {
        let damaged = || StoreError::Damaged(format!("{place} of {row} does not decrypt"));
        let Some([FORMAT, salt @ ..]) = sealed.get(..HEADER_BYTES) else {
            return Err(damaged());
        };
        let (key, nonce) = self.single_use_key(salt, row)?;
        let length =
            key.open_within(nonce, Aad::from(place), &mut sealed, HEADER_BYTES..).map_err(|_| damaged())?.len();
        sealed.truncate(length);
        Ok(sealed)
    }

    /// The same for equal input, and useless without this cipher's key.
    pub fn digest(&self, purpose: &str, value: &[u8]) -> [u8; 32] {
        self.digest_parts(purpose, &[value])
    }

    pub fn digest_parts(&self, purpose: &str, parts: &[&[u8]]) -> [u8; 32] {
        let mut context = hmac::Context::with_key(&self.hashing);
        for part in [purpose.as_bytes()].iter().chain(parts) {
            context.update(&(part.len() as u64).to_le_bytes());
            context.update(part);
        }
        to_array(context.sign().as_ref())
    }

    pub(super) fn wrap_key(&self, tenant: Id, secret: &RootSecret) -> Result<Vec<u8>, StoreError> {
        self.seal(WRAPPED_KEY, tenant, secret.0.expose_secret())
    }

    pub(super) fn unwrap_key(&self, tenant: Id, wrapped: &[u8]) -> Result<RootSecret, StoreError> {
        RootSecret::from_slice(&self.open(WRAPPED_KEY, tenant, wrapped.to_vec())?).ok_or(StoreError::Encryption)
    }

    /// Random GCM nonces are safe for 2^32 messages, which a busy tenant's audit log passes in weeks.
    /// A key per message has no such limit.
    fn single_use_key(&self, salt: &[u8], row: Id) -> Result<(LessSafeKey, Nonce), StoreError> {
        let mut context = hmac::Context::with_key(&self.sealing);
        context.update(salt);
        context.update(row.uuid().as_bytes());
        let key = UnboundKey::new(&AES_256_GCM, context.sign().as_ref()).map_err(|_| StoreError::Encryption)?;
        Ok((LessSafeKey::new(key), Nonce::assume_unique_for_key([0; 12])))
    }
}

pub fn random_bytes<const N: usize>() -> Result<[u8; N], StoreError> {
    let mut bytes = [0; N];
    SystemRandom::new().fill(&mut bytes).map_err(|_| StoreError::Encryption)?;
    Ok(bytes)
}

pub fn sha256(bytes: &[u8]) -> [u8; 32] {
    to_array(digest::digest(&digest::SHA256, bytes).as_ref())
}

fn to_array(sha256_output: &[u8]) -> [u8; 32] {
    let mut array = [0; 32];
    array.copy_from_slice(sha256_output);
    array
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sealed_value_opens_only_with_its_key_column_and_row() {
        let (ours, theirs) = (Cipher::new(&[1; 32].into()), Cipher::new(&[2; 32].into()));
        let row = Id::new();
        let sealed = ours.seal("name", row, b"Ana").unwrap();

        assert_eq!(ours.open("name", row, sealed.clone()).unwrap(), b"Ana");
        assert!(theirs.open("name", row, sealed.clone()).is_err());
        assert!(ours.open("email", row, sealed.clone()).is_err());
        assert!(ours.open("name", Id::new(), sealed.clone()).is_err());
        for position in 0..sealed.len() {
            let mut altered = sealed.clone();
            altered[position] ^= 1;
            assert!(ours.open("name", row, altered).is_err());
            assert!(ours.open("name", row, sealed[..position].to_vec()).is_err());
        }
    }
}
