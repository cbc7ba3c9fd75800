import os

from dotenv import load_dotenv

load_dotenv()
TOKEN = os.getenv("BOT_TOKEN")
API = os.getenv("API", "http://127.0.0.1:9")
DATABASE_URL = os.getenv("DATABASE_URL")
PORT = int(os.getenv("PORT", "0"))
