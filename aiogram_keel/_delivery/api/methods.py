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
    declineChatJoinRequest deleteAllMessageReactions deleteBusinessMessages deleteChatPhoto
    deleteChatStickerSet deleteEphemeralMessage deleteForumTopic deleteMessage deleteMessageReaction
    deleteMessages deleteMyCommands deleteStickerFromSet deleteStickerSet deleteStory deleteWebhook
    editChatInviteLink editChatSubscriptionInviteLink editEphemeralMessageCaption
    editEphemeralMessageMedia editEphemeralMessageReplyMarkup editEphemeralMessageText
    editForumTopic editGeneralForumTopic editMessageCaption editMessageChecklist
    editMessageLiveLocation editMessageMedia editMessageReplyMarkup editMessageText editStory
    editUserStarSubscription exportChatInviteLink getAvailableGifts getBusinessAccountGifts
    getBusinessAccountStarBalance getBusinessConnection getChat getChatAdministrators getChatGifts
    getChatMember getChatMemberCount getChatMenuButton getCustomEmojiStickers getFile
    getForumTopicIconStickers getGameHighScores getManagedBotAccessSettings getManagedBotToken getMe
    getMyCommands getMyDefaultAdministratorRights getMyDescription getMyName getMyShortDescription
    getMyStarBalance getStarTransactions getStickerSet getUpdates getUserChatBoosts getUserGifts
    getUserPersonalChatMessages getUserProfileAudios getUserProfilePhotos getWebhookInfo
    hideGeneralForumTopic leaveChat pinChatMessage promoteChatMember readBusinessMessage
    removeChatVerification removeUserVerification reopenForumTopic reopenGeneralForumTopic
    replaceStickerInSet restrictChatMember revokeChatInviteLink savePreparedInlineMessage
    savePreparedKeyboardButton sendChatAction sendMessageDraft sendRichMessageDraft
    setBusinessAccountBio setBusinessAccountGiftSettings setBusinessAccountName
    setBusinessAccountUsername setChatAdministratorCustomTitle setChatDescription setChatMemberTag
    setChatMenuButton setChatPermissions setChatStickerSet setChatTitle
    setCustomEmojiStickerSetThumbnail setGameScore setManagedBotAccessSettings setMessageReaction
    setMyCommands setMyDefaultAdministratorRights setMyDescription setMyName setMyShortDescription
    setPassportDataErrors setStickerEmojiList setStickerKeywords setStickerMaskPosition
    setStickerPositionInSet setStickerSetThumbnail setStickerSetTitle setUserEmojiStatus setWebhook
    stopMessageLiveLocation stopPoll unbanChatMember unbanChatSenderChat unhideGeneralForumTopic
    unpinAllChatMessages unpinAllForumTopicMessages unpinAllGeneralForumTopicMessages
    unpinChatMessage uploadStickerFile verifyChat verifyUser
""")
# A rare double beats a loss, unless Telegram must first take or fetch a file.
MESSAGES = names("""
    copyMessage copyMessages forwardMessage forwardMessages sendAnimation sendAudio sendChecklist
    sendContact sendDice sendDocument sendGame sendInvoice sendLivePhoto sendLocation sendMediaGroup
    sendMessage sendPaidMedia sendPhoto sendPoll sendRichMessage sendSticker sendVenue sendVideo
    sendVideoNote sendVoice
""")
# A second call would pay, create or remove twice, or be refused although the first went through.
ONCE = names("""
    addStickerToSet approveSuggestedPost close convertGiftToStars createChatInviteLink
    createChatSubscriptionInviteLink createForumTopic createNewStickerSet declineSuggestedPost
    giftPremiumSubscription logOut postStory refundStarPayment removeBusinessAccountProfilePhoto
    removeMyProfilePhoto replaceManagedBotToken repostStory sendChatJoinRequestWebApp sendGift
    setBusinessAccountProfilePhoto setChatPhoto setMyProfilePhoto transferBusinessAccountStars
    transferGift upgradeGift
""")
FILES = names("""
    animation audio cover document live_photo media photo photo_url sticker thumbnail video
    video_note voice
""")
# How Telegram refuses a call that an earlier try has carried out, or that waited too long.
ALREADY_DONE = re.compile(
    "query is too old|is not modified|message to delete not found|poll has already been closed"
    "|_NOT_MODIFIED|USER_ALREADY_PARTICIPANT"
)
# These mean the same only after an earlier try. From a first one, they tell of a mistake.
REFUSED_TWICE = {
    "banChatMember": "USER_NOT_PARTICIPANT",
    "declineChatJoinRequest": "HIDE_REQUESTER_MISSING",
    "deleteForumTopic": "TOPIC_ID_INVALID",
    "deleteStickerSet": "STICKERSET_INVALID",
    "leaveChat": "bot is not a member|bot was kicked",
    "replaceStickerInSet": "STICKER_ALREADY_DELETED",
    "revokeChatInviteLink": "INVITE_HASH_EXPIRED",
    "setMessageReaction": "REACTION_EMPTY",
    "stopMessageLiveLocation": "message can't be edited",
}
NOT_A_FILE_ID = re.compile(r"[./:]")  # an upload is attach://...


def is_message(method: TelegramMethod[Any]) -> bool:
    return method.__api_method__ in MESSAGES


def is_once_only(method: TelegramMethod[Any]) -> bool:
    name, given = method.__api_method__, vars(method)
    if name == "unpinChatMessage" and not given.get("message_id"):  # it takes whichever is newest
        return True
    return name not in MESSAGES and (
        name not in HARMLESS or bool(given.get("drop_pending_updates"))
    )


def was_done_before(method: TelegramMethod[Any], refusal: str) -> bool:
    """For a call that is not the first of its kind."""
    own = REFUSED_TWICE.get(method.__api_method__)
    return bool(ALREADY_DONE.search(refusal) or (own and re.search(own, refusal)))


def has_file_to_fetch(value: Any, name: str = "") -> bool:
    """Whether a call's parameters hold an upload, a URL or a path."""
    if isinstance(value, dict):
        return any(has_file_to_fetch(each, key) for key, each in value.items())
    if isinstance(value, list):
        return any(has_file_to_fetch(each, name) for each in value)
    is_file = name in FILES and NOT_A_FILE_ID.search(str(value))
    return isinstance(value, str) and bool(is_file)
