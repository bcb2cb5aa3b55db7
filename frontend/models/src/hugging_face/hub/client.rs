//! Requests for the files of one model.

use std::fs::File;
use std::io::{self, Read};
use std::sync::Arc;
use std::time::Duration;

use tenrel_plan::{Control, Error, ErrorKind, Result};
use ureq::http::{Method, Request, Response};
use ureq::tls::{RootCerts, TlsConfig};
use ureq::{Agent, Body};
use url::Url;

use super::environment;
use crate::damaged;

const MAX_REDIRECTS: usize = 10;
const MAX_FILE_BYTES: u64 = 1 << 33;

pub struct Client {
    agent: Agent,
    /// The address of the model.
    base: Url,
    token: Option<String>,
    control: Arc<Control>,
}

pub struct Blob {
    pub commit: String,
    /// Names the content, and is safe as the name of a file.
    pub tag: String,
    pub size: Option<u64>,
}

pub enum Lookup {
    Found(Blob),
    /// It is certain if the hub says that it has the revision, and that has no such file.
    Absent {
        for_certain: bool,
    },
}

/// A reader that fails once the statement is cancelled.
struct Watched<'a, R>(R, &'a Control);

impl<R: Read> Read for Watched<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.1.check().map_err(io::Error::other)?;
        self.0.read(buffer)
    }
}

fn header<'a>(response: &'a Response<Body>, name: &str) -> Option<&'a str> {
    response.headers().get(name)?.to_str().ok()
}

/// The hub describes a large file in the redirect that leads to its content.
fn describe(response: &Response<Body>) -> Option<Blob> {
    let own = |name| header(response, name).filter(|_| response.status().is_success());
    let tag = header(response, "x-linked-etag").or(own("etag"))?.trim_start_matches("W/").trim_matches('"');
    let is_safe = !tag.is_empty() && tag.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
    let size = header(response, "x-linked-size").or(own("content-length")).and_then(|size| size.parse().ok());
    let commit = header(response, "x-repo-commit").unwrap_or_default();
    is_safe.then(|| Blob { commit: commit.into(), tag: tag.into(), size })
}

impl Client {
    pub fn new(name: &str, control: Arc<Control>) -> Result<Self> {
        let base = Url::parse(&format!("{}/{name}", environment::endpoint().trim_end_matches('/'))).ok();
        let base = base.filter(|url| ["http", "https"].contains(&url.scheme()));
        let config = Agent::config_builder()
            .tls_config(TlsConfig::builder().root_certs(RootCerts::PlatformVerifier).build())
            .user_agent(concat!("tenrel/", env!("CARGO_PKG_VERSION")))
            .http_status_as_error(false)
            .max_redirects(0);
        Ok(Self {
            agent: config.build().new_agent(),
            base: base.ok_or_else(|| damaged("HF_ENDPOINT is not an http or https address"))?,
            token: environment::token(),
            control,
        })
    }

    pub fn look_up(&self, revision: &str, file: &str) -> Result<Lookup> {
        let response = self.request(Method::HEAD, revision, file, environment::timeout("HF_HUB_ETAG_TIMEOUT"))?;
        match response.status().as_u16() {
            200..400 => describe(&response).map(Lookup::Found).ok_or_else(|| {
                damaged(format!("{} gives the file no valid ETag, so it is not a Hugging Face hub", origin(&self.base)))
            }),
            404 => Ok(Lookup::Absent { for_certain: header(&response, "x-error-code") == Some("EntryNotFound") }),
            _ => Err(self.refusal(&response)),
        }
    }

    pub fn download(&self, commit: &str, file: &str, size: Option<u64>, into: &mut File) -> Result<()> {
        let too_large = || Error::new(ErrorKind::Limit, format!("it passes the limit of {} GiB", MAX_FILE_BYTES >> 30));
        if size > Some(MAX_FILE_BYTES) {
            return Err(too_large());
        }
        let response = self.request(Method::GET, commit, file, environment::timeout("HF_HUB_DOWNLOAD_TIMEOUT"))?;
        if response.status() != 200 {
            return Err(self.refusal(&response));
        }
        let mut body =
            Watched(response.into_body().into_reader(), &self.control).take(size.unwrap_or(MAX_FILE_BYTES) + 1);
        let written = io::copy(&mut body, into).map_err(|error| damaged(format!("the download failed: {error}")))?;
        match size {
            Some(size) if size != written => Err(damaged(format!("the download is not the {size} bytes announced"))),
            None if written > MAX_FILE_BYTES => Err(too_large()),
            _ => Ok(()),
        }
    }

    /// Follows redirects. `patience` bounds each wait for the server, and not the whole transfer.
    fn request(&self, method: Method, revision: &str, file: &str, patience: Duration) -> Result<Response<Body>> {
        let mut url = self.base.clone();
        url.path_segments_mut().expect("it is http").extend(["resolve", revision]).extend(file.split('/'));
        for _ in 0..=MAX_REDIRECTS {
            self.control.check()?;
            let response = self.send(&method, &url, patience)?;
            let location = header(&response, "location").filter(|_| response.status().is_redirection());
            let Some(location) = location.filter(|_| method != Method::HEAD || describe(&response).is_none()) else {
                return Ok(response);
            };
            let next = url.join(location).ok().filter(|next| ["https", url.scheme()].contains(&next.scheme()));
            url = next.ok_or_else(|| damaged(format!("{} redirects to an insecure address", origin(&url))))?;
        }
        Err(damaged(format!("{} redirects more than {MAX_REDIRECTS} times", origin(&self.base))))
    }

    fn send(&self, method: &Method, url: &Url, patience: Duration) -> Result<Response<Body>> {
        let mut request = Request::builder().method(method).uri(url.as_str());
        if let Some(token) = self.token.as_ref().filter(|_| url.origin() == self.base.origin()) {
            request = request.header("authorization", format!("Bearer {token}"));
        }
        let request = request.body(()).map_err(|error| damaged(format!("the token or the address is bad: {error}")))?;
        let (config, patience) = (self.agent.configure_request(request), Some(patience));
        let config = config.timeout_resolve(patience).timeout_connect(patience).timeout_per_write(patience);
        let outcome = self.agent.run(config.timeout_per_read(patience).build());
        outcome.map_err(|error| damaged(format!("cannot reach {}: {error}", origin(url))))
    }

    fn refusal(&self, response: &Response<Body>) -> Error {
        let answer = format!("{} answers {}", origin(&self.base), response.status());
        match response.status().as_u16() {
            401 | 403 => damaged(format!("the model does not exist, or is private or gated: {answer}"))
                .with_help("check the name, or set HF_TOKEN to a token that may read it"),
            _ => damaged(answer),
        }
    }
}

/// The rest of an address may hold a password or a signature.
fn origin(url: &Url) -> String {
    url.origin().ascii_serialization()
}
