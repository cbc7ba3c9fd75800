"""Files that the bot and people have sent, and what a message says about each."""

import hashlib
import itertools
import mimetypes
import re
import struct
from contextlib import suppress
from dataclasses import dataclass

from cachetools import FIFOCache

from ._limits import check
from ._links import link_problem
from ._refusals import Json, bad_request

KINDS = ("animation", "photo", "video", "audio", "document", "voice", "video_note", "sticker")
MAX_BYTES = 200_000_000  # of all files together; the oldest are forgotten
MAX_DOWNLOAD, MAX_PHOTO = 20 * 2**20, 10 * 2**20
PICTURES = {b"\x89PNG": "image/png", b"\xff\xd8\xff": "image/jpeg", b"GIF8": "image/gif"}


@dataclass
class File:
    kind: str
    name: str
    content: bytes
    described: Json  # as a message shows it

    @property
    def picture_type(self) -> str | None:
        """By its first bytes, and never by its name."""
        if self.content[:4] == b"RIFF" and self.content[8:12] == b"WEBP":
            return "image/webp"
        return next((t for magic, t in PICTURES.items() if self.content.startswith(magic)), None)


class Files:
    def __init__(self) -> None:
        self.by_id: FIFOCache[str, File] = FIFOCache(MAX_BYTES, lambda f: len(f.content) + 2000)
        self.numbers = itertools.count(1)

    def add(self, kind: str, name: str, content: bytes, given: Json | None = None) -> File:
        file_id = f"{kind}-{next(self.numbers)}-{hashlib.sha256(content).hexdigest()[:8]}"
        described: Json = {"file_id": file_id, "file_unique_id": f"u{file_id}"}
        described["file_size"] = len(content)
        width, height = picture_size(content)
        if kind in ("photo", "video", "animation", "sticker"):
            described |= {"width": width, "height": height}
        if kind in ("video", "animation", "audio", "voice", "video_note"):
            described["duration"] = 1
        if kind in ("document", "video", "animation", "audio"):
            described["file_name"] = name
            described["mime_type"] = mimetypes.guess_type(name)[0] or "application/octet-stream"
        if kind == "voice":
            described["mime_type"] = "audio/ogg"
        if kind == "sticker":
            described |= {"type": "regular", "is_animated": False, "is_video": False}
        if kind == "video_note":
            described["length"] = 240
        told = ("duration", "performer", "title", "length", "width", "height", "emoji")
        described |= {key: given[key] for key in told if given and key in given}
        file = self.by_id[file_id] = File(kind, name, content, described)
        return file

    def learn(self, message: Json) -> None:
        """A message that a test wrote by hand has files too, with stand-in content."""
        for kind in message.keys() & KINDS:
            sizes = message[kind] if isinstance(message[kind], list) else [message[kind]]
            for each in sizes:
                if isinstance(each, dict) and (file_id := str(each.get("file_id"))):
                    stand_in = File(kind, each.get("file_name", kind), file_id.encode(), each)
                    self.by_id.setdefault(file_id, stand_in)

    def resolve(self, kind: str, reference: object, params: Json, given: Json) -> File:
        """An upload, a file id, or a URL, which the simulator never fetches."""
        uploads: dict[str, tuple[str, bytes]] = params.get("uploads", {})
        reference = str(reference or "")
        if upload := uploads.get(reference.removeprefix("attach://") or kind):
            if not upload[1]:
                raise bad_request("file must be non-empty")
            if kind == "photo" and len(upload[1]) > MAX_PHOTO:  # the documentation's rule
                raise bad_request(f"file of size {len(upload[1])} bytes is too big for a photo")
            if kind == "photo":
                check("photo sides", sides := picture_size(upload[1]))
                check("photo ratio", sides)
            return self.add(kind, *upload, given)
        if not reference or reference.startswith("attach://"):
            raise bad_request(f"there is no {kind.replace('_', ' ')} in the request")
        if "." in reference:
            check_file_url(reference)
            return self.add(kind, reference.rpartition("/")[2], reference.encode(), given)
        if not (file := self.by_id.get(reference)):
            raise bad_request("wrong remote file identifier specified: can't unserialize it")
        if (file.kind == "photo") != (kind == "photo"):
            names = (re.sub("_", "", each.title()) for each in (file.kind, kind))
            raise bad_request("can't use file of type {} as {}".format(*names))
        return file

    async def get_file(self, params: Json) -> Json:
        if not params.get("file_id"):
            raise bad_request("file_id not specified")
        if not (file := self.by_id.get(params["file_id"])):
            raise bad_request("invalid file_id")
        if max(len(file.content), file.described.get("file_size", 0)) > MAX_DOWNLOAD:
            raise bad_request("file is too big")
        known = {key: file.described[key] for key in ("file_id", "file_unique_id")}
        return known | {"file_size": len(file.content), "file_path": f"files/{params['file_id']}"}


def check_file_url(url: str) -> None:
    """A path on the bot's disk is taken for a URL, unless a --local server gets it as file://."""
    if url.startswith("file:/"):
        return
    if problem := link_problem(url):
        raise bad_request(f"invalid file HTTP URL specified: {problem}")
    if "/" not in url:  # cat.jpg is read as a host's name
        raise bad_request("wrong file identifier/HTTP URL specified")


def content_of(file: File) -> Json:
    """The fields of a message that carries it."""
    if file.kind == "animation":  # Telegram gives it as a document too
        return {"animation": file.described, "document": file.described}
    return {file.kind: [file.described] if file.kind == "photo" else file.described}


def is_on_its_side(head: bytes) -> bool:
    """By the orientation in a JPEG's Exif. A Telegram app turns the picture before it sends it."""
    tiff = head.partition(b"Exif\0\0")[2]
    order = "<" if tiff.startswith(b"II") else ">"
    with suppress(struct.error):
        (start,) = struct.unpack_from(f"{order}I", tiff, 4)
        for number in range(struct.unpack_from(f"{order}H", tiff, start)[0]):
            tag, value = struct.unpack_from(f"{order}H6xH", tiff, start + 2 + 12 * number)
            if tag == 0x112:
                return bool(value >= 5)
    return False


def picture_size(content: bytes) -> tuple[int, int]:
    size: tuple[int, ...] = (1280, 960)
    if content.startswith(b"\x89PNG") and len(content) >= 24:
        size = struct.unpack(">II", content[16:24])
    elif content.startswith(b"GIF8") and len(content) >= 10:
        size = struct.unpack("<HH", content[6:10])
    elif content[8:16] == b"WEBPVP8 " and len(content) >= 30:
        size = tuple(side & 0x3FFF for side in struct.unpack("<HH", content[26:30]))
    elif content[8:16] == b"WEBPVP8L":
        bits = int.from_bytes(content[21:25], "little")
        size = (bits & 0x3FFF) + 1, (bits >> 14 & 0x3FFF) + 1
    elif content[8:16] == b"WEBPVP8X":
        size = tuple(int.from_bytes(content[at : at + 3], "little") + 1 for at in (24, 27))
    elif content.startswith(b"\xff\xd8"):
        place = 2
        while place + 9 <= len(content) and content[place + 1] not in (0xC0, 0xC1, 0xC2):
            place += 2 + int.from_bytes(content[place + 2 : place + 4])
        if place + 9 <= len(content):
            size = struct.unpack(">HH", content[place + 5 : place + 9])
            size = size if is_on_its_side(content[:place]) else size[::-1]
    return size[0], size[1]
