//! Reading a member's HTTP port.

use std::io;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

/// Fetches `path` from `address` (`HOST:PORT`) and returns the status code and the body.
pub async fn http_get(address: &str, path: &str) -> io::Result<(u16, String)> {
    let mut stream = TcpStream::connect(address).await?;
    // HTTP/1.0 rules out chunks and kept connections: the body is all that follows the head.
    stream.write_all(format!("GET {path} HTTP/1.0\r\nHost: {address}\r\n\r\n").as_bytes()).await?;
    let mut response = String::new();
    stream.read_to_string(&mut response).await?;
    let parsed = response
        .split_once("\r\n\r\n")
        .and_then(|(head, body)| Some((head.split(' ').nth(1)?.parse().ok()?, body.to_owned())));
    parsed.ok_or_else(|| io::Error::other(format!("not an HTTP response: {response:?}")))
}

/// One scrape of `/metrics`.
#[derive(Debug, Clone)]
pub struct Metrics {
    /// The page as it was served.
    pub text: String,
}

impl Metrics {
    /// The sum of the series that match, or `None` if none does. A selector is a name, with
    /// labels if wanted: `yolmt_calls_total` or `yolmt_calls_total{status="OK"}`.
    pub fn get(&self, selector: &str) -> Option<f64> {
        let (name, labels) = split_series(selector);
        self.text
            .lines()
            .filter_map(|line| line.rsplit_once(' '))
            .filter(|(series, _)| {
                let (its_name, its_labels) = split_series(series);
                its_name == name && labels.iter().all(|label| its_labels.contains(label))
            })
            .map(|(_, value)| value.parse::<f64>().expect("a sample is a number"))
            .reduce(|sum, value| sum + value)
    }
}

fn split_series(series: &str) -> (&str, Vec<&str>) {
    match series.split_once('{') {
        Some((name, labels)) => (name, labels.trim_end_matches('}').split(',').collect()),
        None => (series, Vec::new()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn selectors_sum_the_series_that_match() {
        let text = "# TYPE a counter\na{x=\"1\",y=\"2\"} 3\na{x=\"2\",y=\"2\"} 4\nab 9\n".into();
        let metrics = Metrics { text };
        assert_eq!(metrics.get("a"), Some(7.0));
        assert_eq!(metrics.get("a{y=\"2\",x=\"1\"}"), Some(3.0));
        assert_eq!(metrics.get("a{x=\"3\"}"), None);
    }
}
