//! Maps refusals to HTTP statuses. Only a fault in the message itself gets a status that senders do not retry.

use axum::response::{IntoResponse, Response};
use http::{HeaderValue, StatusCode, header};
use waystation_store::Refusal;

use crate::{
    api::{Client, Refused, access::Denied, events::EventError, sessions::SubscribeError},
    common::topic::TopicError,
};

#[derive(Debug)]
pub struct Failure {
    pub status: StatusCode,
    pub text: String,
}

impl Failure {
    pub fn new(status: StatusCode, text: impl ToString) -> Self {
        Self { status, text: text.to_string() }
    }

    /// Like `From<Refused>`, but for a full store the text also says what fills it.
    pub fn of(client: &Client, refused: Refused) -> Self {
        let failure = Self::from(refused);
        if matches!(refused, Refused::Store(_)) { Self { text: client.explain(refused), ..failure } } else { failure }
    }

    pub fn forbidden() -> Self {
        Self::new(StatusCode::FORBIDDEN, "not authorized")
    }

    pub fn crowded() -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, "too many connections")
    }
}

impl From<Refused> for Failure {
    fn from(refused: Refused) -> Self {
        match refused {
            Refused::NotAuthorized => Self::forbidden(),
            Refused::NotTrusted => Self::new(StatusCode::FORBIDDEN, refused),
            Refused::Topic(error) => error.into(),
            Refused::TooLarge | Refused::Store(Refusal::TooLarge) => Self::new(StatusCode::PAYLOAD_TOO_LARGE, refused),
            Refused::Store(_) | Refused::RetainedFull => Self::new(StatusCode::SERVICE_UNAVAILABLE, refused),
        }
    }
}

impl From<TopicError> for Failure {
    fn from(error: TopicError) -> Self {
        Self::new(StatusCode::BAD_REQUEST, error)
    }
}

impl From<EventError> for Failure {
    fn from(error: EventError) -> Self {
        match error {
            EventError::Refused(refused) => refused.into(),
            EventError::Invalid(_) => Self::new(StatusCode::BAD_REQUEST, error),
        }
    }
}

impl From<SubscribeError> for Failure {
    fn from(error: SubscribeError) -> Self {
        match error {
            SubscribeError::Filter(error) => error.into(),
            SubscribeError::TooMany => Self::new(StatusCode::TOO_MANY_REQUESTS, error),
            SubscribeError::NotAuthorized => Self::forbidden(),
        }
    }
}

impl From<Denied> for Failure {
    fn from(denied: Denied) -> Self {
        if denied == Denied::Busy {
            Self::new(StatusCode::SERVICE_UNAVAILABLE, denied)
        } else {
            Self::new(StatusCode::UNAUTHORIZED, "not authorized")
        }
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let mut response = (self.status, self.text + "\n").into_response();
        let hint = match self.status {
            StatusCode::SERVICE_UNAVAILABLE => Some((header::RETRY_AFTER, "5")),
            StatusCode::UNAUTHORIZED => Some((header::WWW_AUTHENTICATE, "Basic realm=\"waystation\", Bearer")),
            _ => None,
        };
        response.headers_mut().extend(hint.map(|(name, value)| (name, HeaderValue::from_static(value))));
        response
    }
}
