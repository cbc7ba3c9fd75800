"""The image's HEALTHCHECK. It uses the standard library alone, as aiogram takes seconds to load."""

import os
import re
import sys
from http.client import HTTPConnection

if __name__ == "__main__":
    port = re.search(r"\d+", os.environ.get("PORT", ""))  # an env file can leave quotes around it
    try:
        connection = HTTPConnection("127.0.0.1", int(port[0]) if port else 8080, timeout=4)
        connection.request("GET", "/healthz")
        response = connection.getresponse()
    except OSError as error:
        sys.exit(str(error))
    print(response.read().decode())
    sys.exit(response.status != 200)
