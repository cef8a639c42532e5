//! Signing in, conversations and exports, as the tests use them.

use std::collections::BTreeMap;
use std::io::{Cursor, Read};

use reqwest::Method;

use super::smtp::Mailbox;
use super::{Reply, TestApp, User, Value, chat, eventually, json, with};

pub const PASSWORD: &str = "três ônibus azuis 41";

pub fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

impl TestApp {
    pub fn stranger(&self) -> User {
        self.user("")
    }

    pub async fn log_in(&self, email: &str, more: Value) -> Reply {
        self.stranger().post("/auth/login", with(json!({"email": email, "password": PASSWORD}), more)).await
    }

    pub async fn choose_password(&self, token: &str, password: &str) -> Reply {
        self.stranger().post("/auth/password", json!({"token": token, "password": password})).await
    }

    /// A user who has accepted their invitation. They also have a key.
    pub async fn member(&self, admin: &User, email: &str, name: &str) -> User {
        let id = admin.post("/v1/users", json!({"email": email, "name": name, "role": "viewer"})).await.id();
        let invitation = admin.post(&format!("/v1/users/{id}/invitation"), json!({})).await.ok();
        self.choose_password(text(&invitation["token"]), PASSWORD).await.ok();
        let mut user = self.key_for(admin, json!({"user_id": id})).await;
        user.id = id.into();
        user
    }

    pub async fn key_for(&self, admin: &User, key: Value) -> User {
        let made = admin.post("/v1/keys", key).await.ok();
        let mut user = self.user(text(&made["key"]));
        user.id = made["user_id"].clone();
        user
    }

    pub fn session(&self, tokens: &Value) -> User {
        self.user(text(&tokens["access_token"]))
    }

    pub async fn refresh(&self, tokens: &Value) -> Reply {
        self.stranger().post("/auth/refresh", json!({"refresh_token": tokens["refresh_token"]})).await
    }
}

impl Mailbox {
    pub async fn open() -> Self {
        Self::start(&["250 taken"; 30]).await
    }

    pub fn as_config(&self) -> String {
        format!(
            "server.public_url = 'https://portaria.example'\nsign_in.mail = {{ host = '127.0.0.1', port = {}, security = 'none', from = 'portaria@farol.example' }}\n",
            self.port
        )
    }

    /// Takes the message to this address that says `what`, and gives the end of its link.
    pub async fn link(&self, to: &str, what: &str) -> String {
        let body = |said: &String| {
            let mail = mail_parser::MessageParser::new().parse(said.split_once("DATA\r\n")?.1)?;
            Some(mail.body_text(0)?.into_owned())
                .filter(|body| said.contains(&format!("RCPT TO:<{to}>")) && body.contains(what))
        };
        let found = async || {
            let mut received = self.received.lock();
            let place = received.iter().position(|said| body(said).is_some())?;
            body(&received.remove(place))
        };
        let body = eventually("a message", found).await;
        let link = body.split_whitespace().find(|word| word.starts_with("https://portaria.example/#/")).unwrap();
        link.rsplit('/').next().unwrap().to_owned()
    }
}

pub struct Zip(pub BTreeMap<String, Vec<u8>>);

impl Zip {
    pub fn text(&self, name: &str) -> String {
        String::from_utf8(self.0[name].clone()).unwrap()
    }

    pub fn lines(&self, name: &str) -> Vec<Value> {
        self.text(name).lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    pub fn manifest(&self) -> Value {
        serde_json::from_str(&self.text("manifest.json")).unwrap()
    }

    pub fn holds(&self, text: &str) -> bool {
        self.0.values().any(|content| memchr::memmem::find(content, text.as_bytes()).is_some())
    }
}

impl User {
    pub async fn conversation(&self, settings: Value) -> String {
        self.post("/v1/conversations", settings).await.id()
    }

    pub async fn say(&self, conversation: &str, text: &str) -> Reply {
        self.chat(with(chat("gpt-4o", text), json!({"conversation": conversation}))).await
    }

    pub async fn messages(&self, conversation: &str) -> Vec<Value> {
        self.list(&format!("/v1/conversations/{conversation}/messages"))
            .await
            .iter()
            .map(|row| row["message"].clone())
            .collect()
    }

    /// Checks that the manifest names every file, with its size and checksum.
    pub async fn unzip(&self, method: Method, path: &str) -> Zip {
        let response = self.request(method, path).send().await.unwrap();
        assert_eq!(response.status(), 200, "{}", response.text().await.unwrap());
        let mut archive = zip::ZipArchive::new(Cursor::new(response.bytes().await.unwrap())).unwrap();
        let (mut files, mut described) = (BTreeMap::new(), Vec::new());
        for index in 0..archive.len() {
            let (mut file, mut content) = (archive.by_index(index).unwrap(), Vec::new());
            file.read_to_end(&mut content).unwrap();
            let (name, hash) = (
                String::from_utf8(file.name_raw().into()).unwrap(),
                aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, &content),
            );
            described.extend(
                (name != "manifest.json")
                    .then(|| json!({"path": name, "bytes": content.len(), "sha256": hex::encode(hash)})),
            );
            files.insert(name, content);
        }
        let zip = Zip(files);
        assert_eq!(zip.manifest()["files"], json!(described));
        zip
    }

    pub async fn export(&self, of: &str) -> Zip {
        self.unzip(Method::POST, &format!("{of}/export")).await
    }
}
