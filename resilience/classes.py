"""Which class an agent's code falls in, and which classes are worth another try."""

from protocol.agents import ErrorClass

_BY_CODE = {501: ErrorClass.ACTION_NOT_SUPPORTED, 504: ErrorClass.TIMEOUT}


def class_of(code: int) -> ErrorClass:
    if 400 <= code <= 499:
        return ErrorClass.INVALID_REQUEST
    return _BY_CODE.get(code, ErrorClass.BACKEND_FAILURE)


def is_retryable(error_class: ErrorClass) -> bool:
    return error_class not in (ErrorClass.INVALID_REQUEST, ErrorClass.ACTION_NOT_SUPPORTED)
