//! Tokens from a stand-in OpenID Connect provider, signed with real keys.

use std::sync::Arc;

use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::{rsa, signature};
use axum::Json;
use axum::response::IntoResponse;
use base64::prelude::*;
use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use parking_lot::Mutex;

use crate::support::people::text;
use crate::support::*;

struct Key(&'static str, Algorithm, EncodingKey);

impl Key {
    fn rsa(id: &'static str) -> Self {
        let der = rsa::KeyPair::generate(rsa::KeySize::Rsa2048).unwrap().as_der().unwrap();
        let pem =
            format!("-----BEGIN PRIVATE KEY-----\n{}\n-----END PRIVATE KEY-----", BASE64_STANDARD.encode(der.as_ref()));
        Self(id, Algorithm::RS256, EncodingKey::from_rsa_pem(pem.as_bytes()).unwrap())
    }

    fn elliptic(id: &'static str) -> Self {
        let pair = signature::EcdsaKeyPair::generate(&signature::ECDSA_P256_SHA256_FIXED_SIGNING).unwrap();
        Self(id, Algorithm::ES256, EncodingKey::from_ec_der(pair.to_pkcs8v1().unwrap().as_ref()))
    }

    fn public(&self) -> Value {
        with(json!(Jwk::from_encoding_key(&self.2, self.1).unwrap()), json!({"kid": self.0}))
    }

    fn sign(&self, claims: &Value) -> String {
        let mut claims = claims.clone();
        claims.as_object_mut().unwrap().retain(|_, value| !value.is_null());
        jsonwebtoken::encode(&Header { kid: Some(self.0.into()), ..Header::new(self.1) }, &claims, &self.2).unwrap()
    }
}

struct Setting {
    app: TestApp,
    tenant: Tenant,
    other: Tenant,
    key: Key,
    published: Arc<Mutex<Vec<Value>>>,
    /// Those of a good token.
    claims: Value,
}

async fn start() -> Setting {
    let key = Key::rsa("one");
    let published = Arc::new(Mutex::new(vec![json!({"kty": "unknown"}), key.public()]));
    let keys = Arc::clone(&published);
    let issuer = Recorder::new(move |request| {
        let url = format!("http://{}", request.header("host").unwrap());
        Json(json!({"issuer": url, "jwks_uri": format!("{url}/keys"), "keys": *keys.lock()})).into_response()
    });
    let mut app = TestApp::start().await;
    let (tenant, other, url) = (app.tenant().await, app.tenant().await, &issuer.url);
    let config = format!(
        "embeddings.enabled = false
        [[issuers]]\nissuer = '{url}'\naudience = 'portaria'\ntenants = ['{}']\nkeys_seconds = 1
        [[issuers]]\nfirebase_project = 'farol-1'\njwks_url = '{url}/keys'\ntenants = ['{0}', '{}']",
        tenant.id, other.id
    );
    std::fs::write(app.config_file(), config).unwrap();
    app.restart().await;
    let now = chrono::Utc::now().timestamp();
    let claims = json!({"iss": url, "aud": "portaria", "sub": "u1", "iat": now - 100, "exp": now + 3600, "tenant_id": tenant.id, "role": "viewer"});
    Setting { app, tenant, other, key, published, claims }
}

impl Setting {
    fn bearer(&self, more: Value) -> User {
        self.app.user(&self.key.sign(&with(self.claims.clone(), more)))
    }
}

#[tokio::test]
async fn a_token_is_taken_only_from_its_issuer_for_its_audience_and_tenants_and_keys_rotate() {
    let own = start().await;
    own.bearer(json!({})).get("/v1/me").await.ok();
    let now = chrono::Utc::now().timestamp();
    let firebase =
        json!({"iss": "https://securetoken.google.com/farol-1", "aud": "farol-1", "tenant_id": own.other.id});
    assert_eq!(own.bearer(firebase.clone()).get("/v1/me").await.ok()["tenant_id"], own.other.id);
    let wrong = [
        (json!({"iss": "https://elsewhere.example"}), "issuer"),
        (json!({"aud": "another"}), "audience"),
        (json!({"aud": null}), "aud"),
        (json!({"exp": null}), "exp"),
        (json!({"sub": null}), "sub"),
        (json!({"nbf": now + 600}), "not come"),
        (json!({"tenant_id": own.other.id}), "may not speak"),
        (with(firebase, json!({"tenant_id": null})), "tenant_id"),
        (json!({"role": "king"}), "role"),
        (json!({"sub": "u2", "role": null}), "no role"),
        (json!({"access_level": "top"}), "access_level"),
    ];
    for (claims, cause) in wrong {
        own.bearer(claims).get("/v1/me").await.refused(401, "invalid_token", cause);
    }
    for expiry in [now - 600, now - 1] {
        own.bearer(json!({"exp": expiry})).get("/v1/me").await.refused(401, "token_expired", "expired");
    }
    let unsigned = [json!({"alg": "none"}), own.claims.clone()]
        .map(|part| BASE64_URL_SAFE_NO_PAD.encode(part.to_string()))
        .join(".")
        + ".";
    let confused =
        Key("one", Algorithm::HS256, EncodingKey::from_secret(text(&own.key.public()["n"]).as_bytes()).unwrap());
    let next = Key::elliptic("two");
    let forged = [
        (unsigned, "signed"),
        (confused.sign(&own.claims), "algorithm"),
        (Key::rsa("one").sign(&own.claims), "signature"),
        (next.sign(&own.claims), "key"),
    ];
    for (token, cause) in forged {
        own.app.user(&token).get("/v1/me").await.refused(401, "invalid_token", cause);
    }

    *own.published.lock() = vec![next.public()];
    let renewed = own.app.user(&next.sign(&own.claims));
    eventually("the new key is taken", async || (renewed.get("/v1/me").await.status == 200).then_some(())).await;
    own.bearer(json!({"jti": "2"})).get("/v1/me").await.refused(401, "invalid_token", "key");
}

#[tokio::test]
async fn claims_decide_the_rights_of_one_user_who_can_be_deactivated_and_erased() {
    let own = start().await;
    let (tenant, issued_at) = (&own.tenant, own.claims["iat"].as_i64().unwrap());
    let first =
        own.bearer(json!({"permissions": ["usage.view", "read:mail"], "access_level": "restricted", "name": "Ana"}));
    let me = first.get("/v1/me").await.ok();
    assert_has(&me, json!({"role": "viewer", "access_level": "restricted", "name": "Ana"}));
    first.ask("gpt-4o", "hi").await.ok();
    assert_eq!(first.only_usage_event().await["user_id"], me["user_id"]);

    let (path, later) =
        (format!("/v1/users/{}", text(&me["user_id"])), own.bearer(json!({"role": "editor", "iat": issued_at + 5})));
    later.get("/v1/usage").await.refused(403, "permission_denied", "usage.view");
    first.get("/v1/usage").await.ok();
    assert_has(&tenant.get(&path).await.ok(), json!({"role": "editor", "permissions": []}));
    own.bearer(json!({"role": null, "iat": issued_at + 9})).get("/v1/me").await.refused(
        401,
        "invalid_token",
        "no role",
    );
    assert_eq!(later.get("/v1/me").await.ok()["access_level"], "internal");
    assert_eq!(tenant.list("/v1/audit?action=auth.login").await.len(), 2);

    let as_owner = |verified| {
        own.bearer(json!({"sub": format!("o-{verified}"), "email": "owner@farol.example", "email_verified": verified}))
    };
    assert_ne!(as_owner(false).get("/v1/me").await.ok()["user_id"], tenant.id_of_owner());
    assert_has(&as_owner(true).get("/v1/me").await.ok(), json!({"user_id": tenant.id_of_owner(), "role": "viewer"}));
    assert_eq!(tenant.get("/v1/me").await.ok()["role"], "owner");

    tenant.patch(&path, json!({"status": "inactive"})).await.ok();
    later.get("/v1/me").await.refused(401, "invalid_api_key", "inactive");
    tenant.post(&format!("{path}/erase"), json!({})).await.ok();
    own.bearer(json!({"iat": issued_at + 50})).get("/v1/me").await.refused(401, "invalid_api_key", "inactive");
    let returned = own.bearer(json!({"iat": chrono::Utc::now().timestamp() + 1})).get("/v1/me").await.ok();
    assert_ne!(returned["user_id"], me["user_id"]);
}
