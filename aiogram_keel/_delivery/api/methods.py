"""Which calls may be made twice. Each method is named, so that a new one is not taken for safe."""

import re
from typing import Any

from aiogram.methods import TelegramMethod


def names(words: str) -> frozenset[str]:
    return frozenset(words.split())


# A second call does no harm.
HARMLESS = names("""
    answerCallbackQuery answerChatJoinRequestQuery answerGuestQuery answerInlineQuery
    answerPreCheckoutQuery answerShippingQuery answerWebAppQuery approveChatJoinRequest
    banChatMember banChatSenderChat closeForumTopic closeGeneralForumTopic createInvoiceLink
    declineChatJoinRequest declineSuggestedPost deleteAllMessageReactions deleteBusinessMessages
    deleteChatPhoto deleteChatStickerSet deleteEphemeralMessage deleteForumTopic deleteMessage
    deleteMessageReaction deleteMessages deleteMyCommands deleteStickerFromSet deleteStickerSet
    deleteStory deleteWebhook editChatInviteLink editChatSubscriptionInviteLink
    editEphemeralMessageCaption editEphemeralMessageMedia editEphemeralMessageReplyMarkup
    editEphemeralMessageText editForumTopic editGeneralForumTopic editMessageCaption
    editMessageChecklist editMessageLiveLocation editMessageMedia editMessageReplyMarkup
    editMessageText editStory editUserStarSubscription exportChatInviteLink getAvailableGifts
    getBusinessAccountGifts getBusinessAccountStarBalance getBusinessConnection getChat
    getChatAdministrators getChatGifts getChatMember getChatMemberCount getChatMenuButton
    getCustomEmojiStickers getFile getForumTopicIconStickers getGameHighScores
    getManagedBotAccessSettings getManagedBotToken getMe getMyCommands
    getMyDefaultAdministratorRights getMyDescription getMyName getMyShortDescription
    getMyStarBalance getStarTransactions getStickerSet getUpdates getUserChatBoosts getUserGifts
    getUserPersonalChatMessages getUserProfileAudios getUserProfilePhotos getWebhookInfo
    hideGeneralForumTopic leaveChat pinChatMessage promoteChatMember readBusinessMessage
    removeBusinessAccountProfilePhoto removeChatVerification removeMyProfilePhoto
    removeUserVerification reopenForumTopic reopenGeneralForumTopic replaceStickerInSet
    restrictChatMember revokeChatInviteLink savePreparedInlineMessage savePreparedKeyboardButton
    sendChatAction sendMessageDraft sendRichMessageDraft setBusinessAccountBio
    setBusinessAccountGiftSettings setBusinessAccountName setBusinessAccountProfilePhoto
    setBusinessAccountUsername setChatAdministratorCustomTitle setChatDescription setChatMemberTag
    setChatMenuButton setChatPermissions setChatPhoto setChatStickerSet setChatTitle
    setCustomEmojiStickerSetThumbnail setGameScore setManagedBotAccessSettings setMessageReaction
    setMyCommands setMyDefaultAdministratorRights setMyDescription setMyName setMyProfilePhoto
    setMyShortDescription setPassportDataErrors setStickerEmojiList setStickerKeywords
    setStickerMaskPosition setStickerPositionInSet setStickerSetThumbnail setStickerSetTitle
    setUserEmojiStatus setWebhook stopMessageLiveLocation stopPoll unbanChatMember
    unbanChatSenderChat unhideGeneralForumTopic unpinAllChatMessages unpinAllForumTopicMessages
    unpinAllGeneralForumTopicMessages unpinChatMessage uploadStickerFile verifyChat verifyUser
""")
# A rare double beats a loss, unless Telegram must first take or fetch a file.
MESSAGES = names("""
    copyMessage copyMessages forwardMessage forwardMessages sendAnimation sendAudio sendChecklist
    sendContact sendDice sendDocument sendGame sendInvoice sendLivePhoto sendLocation sendMediaGroup
    sendMessage sendPaidMedia sendPhoto sendPoll sendRichMessage sendSticker sendVenue sendVideo
    sendVideoNote sendVoice
""")
# A second call would pay or create twice, or be refused although the first went through.
ONCE = names("""
    addStickerToSet approveSuggestedPost close convertGiftToStars createChatInviteLink
    createChatSubscriptionInviteLink createForumTopic createNewStickerSet giftPremiumSubscription
    logOut postStory refundStarPayment replaceManagedBotToken repostStory sendChatJoinRequestWebApp
    sendGift transferBusinessAccountStars transferGift upgradeGift
""")
FILES = names("""
    animation audio cover document live_photo media photo photo_url sticker thumbnail video
    video_note voice
""")
# How Telegram refuses a call that an earlier try has carried out, or that waited too long.
ALREADY_DONE = re.compile(
    "query is too old|message is not modified|message to delete not found"
    "|_NOT_MODIFIED|USER_ALREADY_PARTICIPANT"
)
NOT_A_FILE_ID = re.compile(r"[./:]")  # an upload is attach://...


def is_message(method: TelegramMethod[Any]) -> bool:
    return method.__api_method__ in MESSAGES


def is_once_only(method: TelegramMethod[Any]) -> bool:
    name = method.__api_method__
    return name not in HARMLESS and name not in MESSAGES


def has_file_to_fetch(value: Any, name: str = "") -> bool:
    """Whether a call's parameters hold an upload, a URL or a path."""
    if isinstance(value, dict):
        return any(has_file_to_fetch(each, key) for key, each in value.items())
    if isinstance(value, list):
        return any(has_file_to_fetch(each, name) for each in value)
    is_file = name in FILES and NOT_A_FILE_ID.search(str(value))
    return isinstance(value, str) and bool(is_file)
