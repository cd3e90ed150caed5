//! Reading a member's metrics port.

use std::net::SocketAddr;

use anyhow::{Context, Result, ensure};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time::{Duration, timeout},
};

/// The body of a page that answers 200.
pub async fn get(address: SocketAddr, path: &str) -> Result<String> {
    let mut response = String::new();
    let exchange = async {
        let mut stream = TcpStream::connect(address).await?;
        // Version 1.0 rules out a chunked body and closes the connection after it.
        let request = format!("GET {path} HTTP/1.0\r\nHost: {address}\r\n\r\n");
        stream.write_all(request.as_bytes()).await?;
        stream.read_to_string(&mut response).await
    };
    timeout(Duration::from_secs(10), exchange).await.with_context(|| format!("GET {path}"))??;
    let (head, body) = response.split_once("\r\n\r\n").context("the response is not HTTP")?;
    ensure!(head.split(' ').nth(1) == Some("200"), "GET {path}: {}", body.trim());
    Ok(body.to_owned())
}

/// The sum of the series called `name` whose labels contain `label`, if there are any.
pub fn sum(page: &str, name: &str, label: &str) -> Option<f64> {
    page.lines()
        .filter_map(|line| line.strip_prefix(name)?.rsplit_once(' '))
        .filter(|(labels, _)| labels.is_empty() || labels.starts_with('{'))
        .filter(|(labels, _)| labels.contains(label))
        .filter_map(|(_, value)| value.parse::<f64>().ok())
        .reduce(|total, value| total + value)
}

#[test]
fn sums_only_the_series_asked_for() {
    let page = "# TYPE a counter\na{d=\"sent\"} 1\na{d=\"sent\",p=\"x y\"} 2e+03\n\
                a{d=\"received\"} 4\na_count 8\n";
    assert_eq!(sum(page, "a", "\"sent\""), Some(2001.0));
    assert_eq!(sum(page, "a", ""), Some(2005.0));
    assert_eq!(sum(page, "a_count", ""), Some(8.0));
    assert_eq!(sum(page, "b", ""), None);
}
