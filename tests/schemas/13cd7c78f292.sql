-- Release 1.0.0, filled by a conversation on the simulator. Never edit it.
BEGIN TRANSACTION;
CREATE TABLE alembic_version (
	version_num VARCHAR(32) NOT NULL,
	CONSTRAINT alembic_version_pkc PRIMARY KEY (version_num)
);
INSERT INTO "alembic_version" VALUES('13cd7c78f292');
CREATE TABLE bans (
	sender_id BIGINT NOT NULL,
	PRIMARY KEY (sender_id)
);
INSERT INTO "bans" VALUES(5000000001);
INSERT INTO "bans" VALUES(-1001000000003);
CREATE TABLE checkins (
	user_id BIGINT NOT NULL,
	day DATE NOT NULL,
	time TEXT NOT NULL,
	name TEXT NOT NULL,
	username TEXT,
	streak INTEGER NOT NULL,
	PRIMARY KEY (user_id, day)
);
INSERT INTO "checkins" VALUES(5000000009,'2026-12-14','12:00:00','Аня <3 & co','anya',1);
INSERT INTO "checkins" VALUES(5000000009,'2026-12-15','12:00:00','Аня <3 & co','anya',2);
INSERT INTO "checkins" VALUES(777,'2026-12-15','12:00:00','Bob',NULL,1);
CREATE TABLE scores (
	chat_id BIGINT NOT NULL,
	sender_id BIGINT NOT NULL,
	name TEXT NOT NULL,
	wins INTEGER NOT NULL,
	throws INTEGER NOT NULL,
	PRIMARY KEY (chat_id, sender_id)
);
INSERT INTO "scores" VALUES(-1001000000001,5000000009,'Аня <3 & co',1,2);
INSERT INTO "scores" VALUES(-1001000000001,-1001000000002,'News',1,1);
CREATE TABLE throws (
	chat_id BIGINT NOT NULL,
	message_id BIGINT NOT NULL,
	sender_id BIGINT NOT NULL,
	emoji TEXT NOT NULL,
	value INTEGER NOT NULL,
	PRIMARY KEY (chat_id, message_id)
);
INSERT INTO "throws" VALUES(-1001000000001,4,5000000009,'🎲',6);
INSERT INTO "throws" VALUES(-1001000000001,6,5000000009,'🎲',2);
INSERT INTO "throws" VALUES(-1001000000001,8,-1001000000002,'🏀',4);
CREATE TABLE updates (
	bot_id BIGINT NOT NULL,
	update_id BIGINT NOT NULL,
	received_at DOUBLE NOT NULL,
	payload TEXT,
	checksum BIGINT DEFAULT '0' NOT NULL,
	claimed_until DOUBLE DEFAULT '0' NOT NULL,
	failures INTEGER DEFAULT '0' NOT NULL,
	finished BOOLEAN NOT NULL,
	PRIMARY KEY (bot_id, update_id)
);
INSERT INTO "updates" VALUES(42,1000,1.79783672782599496841e+09,NULL,2981166572,0.0,0,true);
INSERT INTO "updates" VALUES(42,1001,1.79783672784809660911e+09,NULL,4147391535,0.0,0,true);
INSERT INTO "updates" VALUES(42,17,1.79783672832595133777e+09,'{"update_id": 17, "message": {"message_id": 1, "date": 1790000000, "from": {"id": 1, "is_bot": false, "first_name": "Ann"}, "text": "/test left in the inbox", "chat": {"id": 1, "type": "private"}}}',1675671195,0.0,0,false);
CREATE INDEX checkins_by_day ON checkins (day, time);
CREATE INDEX scores_by_rank ON scores (chat_id, wins DESC, throws, sender_id);
CREATE INDEX ix_updates_received_at ON updates (received_at);
COMMIT;
