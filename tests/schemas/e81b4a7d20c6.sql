-- Release 1.2.0, filled by a conversation on the simulator. Never edit it.
BEGIN TRANSACTION;
CREATE TABLE alembic_version (
	version_num VARCHAR(32) NOT NULL, 
	CONSTRAINT alembic_version_pkc PRIMARY KEY (version_num)
);
INSERT INTO "alembic_version" VALUES('e81b4a7d20c6');
CREATE TABLE bans (
	sender_id BIGINT NOT NULL, 
	PRIMARY KEY (sender_id)
);
INSERT INTO "bans" VALUES(5000000001);
INSERT INTO "bans" VALUES(5000000002);
CREATE TABLE bot_jobs (
	bot_id BIGINT NOT NULL, 
	"key" TEXT NOT NULL, 
	name TEXT NOT NULL, 
	arguments TEXT DEFAULT '{}' NOT NULL, 
	due_at DOUBLE NOT NULL, 
	tries INTEGER DEFAULT '0' NOT NULL, 
	PRIMARY KEY (bot_id, "key")
);
INSERT INTO "bot_jobs" VALUES(42,'key:"dump"','tests.pipeline.test_jobs:say','{"words": "stored job"}',1.79725320046589708325e+09,0);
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
CREATE TABLE fsm (
	"key" TEXT NOT NULL, 
	value TEXT NOT NULL, 
	expires_at DOUBLE NOT NULL, 
	PRIMARY KEY ("key")
);
INSERT INTO "fsm" VALUES('fsm:42:111:111:default:state','Form:age',1.79874998654413676257e+09);
INSERT INTO "fsm" VALUES('fsm:42:111:111:default:data','{"name": "\u0410\u043b\u0438\u0441\u0430"}',1.79874998654413676257e+09);
INSERT INTO "fsm" VALUES('fsm:42:1:1:default:state','Order:paid',1.79874998656385302539e+09);
CREATE TABLE leases (
	name TEXT NOT NULL, 
	holder TEXT NOT NULL, 
	expires_at DOUBLE NOT NULL, 
	PRIMARY KEY (name)
);
CREATE TABLE scores (
	chat_id BIGINT NOT NULL, 
	sender_id BIGINT NOT NULL, 
	name TEXT NOT NULL, 
	wins INTEGER NOT NULL, 
	throws INTEGER NOT NULL, 
	PRIMARY KEY (chat_id, sender_id)
);
INSERT INTO "scores" VALUES(-1001000000001,5000000009,'Аня <3 & co',1,1);
INSERT INTO "scores" VALUES(-1001000000001,777,'Bob',0,1);
CREATE TABLE throws (
	chat_id BIGINT NOT NULL, 
	message_id BIGINT NOT NULL, 
	sender_id BIGINT NOT NULL, 
	emoji TEXT NOT NULL, 
	value INTEGER NOT NULL, 
	PRIMARY KEY (chat_id, message_id)
);
INSERT INTO "throws" VALUES(-1001000000001,4,5000000009,'🎲',6);
INSERT INTO "throws" VALUES(-1001000000001,6,777,'🎲',2);
CREATE TABLE updates (
	bot_id BIGINT NOT NULL, 
	update_id BIGINT NOT NULL, 
	received_at DOUBLE NOT NULL, 
	payload TEXT, 
	checksum BIGINT DEFAULT '0' NOT NULL, 
	claimed_until DOUBLE DEFAULT '0' NOT NULL, 
	failures INTEGER DEFAULT '0' NOT NULL, 
	finished BOOLEAN NOT NULL, remains TEXT, crashes INTEGER DEFAULT '0' NOT NULL, run_id BIGINT DEFAULT '0' NOT NULL, 
	PRIMARY KEY (bot_id, update_id)
);
INSERT INTO "updates" VALUES(42,1000,1.79814518639036536218e+09,NULL,1943305133,1.79814519139486598967e+09,0,true,NULL,0,0);
INSERT INTO "updates" VALUES(42,1001,1.79814518642801117898e+09,NULL,1391364965,0.0,0,true,NULL,0,0);
INSERT INTO "updates" VALUES(42,1002,1.79814518645706224444e+09,NULL,3532772155,0.0,0,true,NULL,0,0);
INSERT INTO "updates" VALUES(42,1003,1.79814518648016810412e+09,NULL,2300558782,0.0,0,true,NULL,0,0);
INSERT INTO "updates" VALUES(42,1004,1.79814518650062608721e+09,NULL,2681280971,0.0,0,true,NULL,0,0);
INSERT INTO "updates" VALUES(42,1005,1.79814518651751685139e+09,NULL,711161479,0.0,0,true,NULL,0,0);
INSERT INTO "updates" VALUES(42,1006,1.7981451865338788032e+09,NULL,2600516476,0.0,0,true,NULL,0,0);
INSERT INTO "updates" VALUES(42,1007,1.7981451865551965237e+09,'{"message": {"message_id": 1, "date": 1790000000, "from": {"id": 1, "is_bot": false, "first_name": "Ann"}, "text": "/keep", "chat": {"id": 1, "type": "private"}}, "update_id": 1007}',492130932,0.0,0,true,'{"call": {"method": "sendMessage", "params": {"chat_id": 1, "text": "stored answer"}, "files": {}}, "fsm": {}}',0,0);
INSERT INTO "updates" VALUES(42,1008,1.79814518655533051496e+09,'{"message": {"message_id": 2, "date": 1790000000, "from": {"id": 1, "is_bot": false, "first_name": "Ann"}, "text": "/test left in the inbox", "chat": {"id": 1, "type": "private"}}, "update_id": 1008}',1842904191,0.0,0,false,NULL,0,0);
INSERT INTO "updates" VALUES(42,1009,1.7981451865553758144e+09,'{"message": {"message_id": 1, "date": 1790000000, "from": {"id": 2, "is_bot": false, "first_name": "Ann"}, "text": "/mark", "chat": {"id": 2, "type": "private"}}, "update_id": 1009}',3584745646,0.0,0,false,'{"mark": "The handler tests.tutorial.test_mkdump.mark", "reported": false, "fsm_shared": {}, "calls": [{"method": "sendMessage", "params": {"chat_id": 2, "text": "waiting call"}, "files": {}}], "fsm": {}}',0,1483655477277662028);
CREATE INDEX checkins_by_day ON checkins (day, time);
CREATE INDEX scores_by_rank ON scores (chat_id, wins DESC, throws, sender_id);
CREATE INDEX ix_updates_received_at ON updates (received_at);
CREATE INDEX ix_fsm_expires_at ON fsm (expires_at);
CREATE INDEX updates_unfinished ON updates (bot_id, received_at, update_id) WHERE payload IS NOT NULL;
CREATE INDEX bot_jobs_by_time ON bot_jobs (bot_id, due_at);
COMMIT;
