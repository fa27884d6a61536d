//! What a path below a provider asks for.

use http::Method;
use percent_encoding::percent_decode_str;
use tollhouse_wire::names::method;

use crate::shape::Shape;

pub struct Route {
    /// Without `/v1`, since some SDKs add that and others expect it in their base URL.
    pub(crate) path: String,
    pub shape: Option<Shape>,
    /// Whether it only reads which models there are.
    pub is_listing: bool,
}

impl Route {
    /// `path` starts with `/`. Nothing, if a server could take it to lead out of the provider's URL.
    pub fn new(method: &Method, path: &str) -> Option<Self> {
        let path = path.strip_prefix("/v1").filter(|rest| rest.starts_with('/')).unwrap_or(path);
        let decoded = percent_decode_str(path).decode_utf8().ok()?;
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "/-_.:@~+=,".contains(c);
        if !decoded.chars().all(is_plain) || decoded.contains("..") || decoded.contains("//") {
            return None;
        }
        let shape = match path {
            _ if method != Method::POST => None,
            "/chat/completions" => Some(Shape::Chat),
            "/responses" => Some(Shape::Responses),
            "/messages" => Some(Shape::Messages),
            _ => None,
        };
        let is_listing = method == Method::GET && (path == "/models" || path.starts_with("/models/"));
        Some(Self { path: path.to_owned(), shape, is_listing })
    }

    pub fn method(&self) -> &'static str {
        self.shape.map_or(method::LLM_OTHER, Shape::method)
    }
}
