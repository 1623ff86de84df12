//! A real S3 server on loopback, behind a proxy that counts bytes and injects faults.

use std::net::SocketAddr;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use object_store::ObjectStoreExt;
use object_store::aws::{AmazonS3, AmazonS3Builder};
use parking_lot::Mutex;
use s3s::auth::SimpleAuth;
use s3s::service::S3ServiceBuilder;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Runtime;

const KEY: &str = "test";
const REGION: &str = "us-east-1";

#[derive(Clone)]
pub enum Fault {
    None,
    Status(u16),
    Delay(Duration),
    /// The connection closes halfway through the body.
    Cut,
    /// The object is deleted, or replaced by these bytes, just before it is read.
    Change(&'static str, Option<Vec<u8>>),
}

type Faults = Box<dyn FnMut(usize) -> Fault + Send>;

struct Shared {
    server: SocketAddr,
    client: AmazonS3,
    faults: Mutex<Faults>,
    reads: AtomicUsize,
    cuts_next_listing: AtomicBool,
    bytes: AtomicUsize,
}

/// It has one bucket, `lake`.
pub struct Server {
    runtime: Runtime,
    proxy: SocketAddr,
    shared: Arc<Shared>,
    _root: tempfile::TempDir,
}

impl Server {
    pub fn start() -> Self {
        let (runtime, root) = (Runtime::new().unwrap(), tempfile::tempdir().unwrap());
        std::fs::create_dir(root.path().join("lake")).unwrap();
        let listen = || runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        let (inner, outer) = (listen(), listen());
        let (server, proxy) = (inner.local_addr().unwrap(), outer.local_addr().unwrap());

        let mut service = S3ServiceBuilder::new(s3s_fs::FileSystem::new(root.path()).unwrap());
        service.set_auth(SimpleAuth::from_single(KEY, KEY));
        let service = service.build();
        runtime.spawn(async move {
            while let Ok((socket, _)) = inner.accept().await {
                let mut http = http1::Builder::new();
                tokio::spawn(
                    http.keep_alive(false)
                        .serve_connection(TokioIo::new(socket), service.clone()),
                );
            }
        });
        let client = AmazonS3Builder::new()
            .with_bucket_name("lake")
            .with_region(REGION);
        let client = client.with_access_key_id(KEY).with_secret_access_key(KEY);
        let shared = Arc::new(Shared {
            server,
            client: client
                .with_endpoint(format!("http://{server}"))
                .with_allow_http(true)
                .build()
                .unwrap(),
            faults: Mutex::new(Box::new(|_| Fault::None)),
            reads: AtomicUsize::new(0),
            cuts_next_listing: AtomicBool::new(false),
            bytes: AtomicUsize::new(0),
        });
        let relay = shared.clone();
        runtime.spawn(async move {
            while let Ok((socket, _)) = outer.accept().await {
                tokio::spawn(relay.clone().relay(socket));
            }
        });
        Self {
            runtime,
            proxy,
            shared,
            _root: root,
        }
    }

    pub fn put(&self, key: &str, bytes: Vec<u8>) {
        self.runtime.block_on(self.shared.change(key, Some(bytes)));
    }

    /// The program, with all that it needs to reach this server and no other.
    pub fn program(&self) -> Command {
        let mut command = super::program::program();
        command.arg("--no-cache").envs([
            ("AWS_ACCESS_KEY_ID", KEY),
            ("AWS_SECRET_ACCESS_KEY", KEY),
            ("AWS_REGION", REGION),
        ]);
        command
            .env("AWS_ENDPOINT_URL", format!("http://{}", self.proxy))
            .env("AWS_ALLOW_HTTP", "true");
        command
    }

    /// `faults` gets the number, from 0, of each ranged read from now on.
    pub fn inject(&self, faults: impl FnMut(usize) -> Fault + Send + 'static) {
        *self.shared.faults.lock() = Box::new(faults);
        self.shared.reads.store(0, SeqCst);
    }

    pub fn cut_next_listing(&self) {
        self.shared.cuts_next_listing.store(true, SeqCst);
    }

    /// The bytes sent since the last call.
    pub fn take_bytes(&self) -> usize {
        self.shared.bytes.swap(0, SeqCst)
    }
}

impl Shared {
    async fn change(&self, key: &str, bytes: Option<Vec<u8>>) {
        let path = object_store::path::Path::parse(key).unwrap();
        match bytes {
            Some(bytes) => drop(self.client.put(&path, bytes.into()).await.unwrap()),
            None => self.client.delete(&path).await.unwrap(),
        }
    }

    /// Passes on one request without a body.
    async fn relay(self: Arc<Self>, mut client: TcpStream) -> std::io::Result<()> {
        let mut request = Vec::new();
        while !request.ends_with(b"\r\n\r\n") {
            if client.read_buf(&mut request).await? == 0 {
                return Ok(());
            }
        }
        let is_read = String::from_utf8_lossy(&request).contains("range: bytes=");
        let fault = if is_read {
            self.faults.lock()(self.reads.fetch_add(1, SeqCst))
        } else {
            Fault::None
        };
        match fault.clone() {
            Fault::Status(code) => {
                let response = format!(
                    "HTTP/1.1 {code} Injected\r\ncontent-length: 0\r\nconnection: close\r\n\r\n"
                );
                return client.write_all(response.as_bytes()).await;
            }
            Fault::Delay(time) => tokio::time::sleep(time).await,
            Fault::Change(key, bytes) => self.change(key, bytes).await,
            Fault::None | Fault::Cut => {}
        }
        let (mut server, mut response) = (TcpStream::connect(self.server).await?, Vec::new());
        server.write_all(&request).await?;
        server.read_to_end(&mut response).await?;
        let has_keys = response.windows(5).any(|bytes| bytes == b"<Key>");
        if matches!(fault, Fault::Cut) || has_keys && self.cuts_next_listing.swap(false, SeqCst) {
            response.truncate(response.len() - response.len() / 3);
        }
        self.bytes.fetch_add(response.len(), SeqCst);
        client.write_all(&response).await
    }
}
